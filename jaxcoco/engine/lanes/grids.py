"""Loops over some axes, several places or vectors at a time."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxcoco.engine.lanes.arithmetic import lesser
from jaxcoco.engine.lanes.assembly import Routine, Value
from jaxcoco.engine.lanes.storage import Index

Place = dict[int, Index]  # for some of the nest's axes


class Share(NamedTuple):
    """One `among` so many about equal parts of an axis."""

    axis: int
    number: Value
    among: Value | int

    def of(self, count: int) -> tuple[Value, Value]:
        """Where it starts and ends among so many things."""
        return self.number * count / self.among, (self.number + 1) * count / self.among


def strides(
    routine: Routine, size: int, width: int, count: int = 1, share: Share | None = None
) -> Iterator[list[Index]]:
    """`count` vectors at a time along an axis: once inside a loop, and once for what is left."""

    def vectors(start: Index, length: int) -> list[Index]:
        return [start + Index(at, 1, min(width, length - at)) for at in range(0, length, width)]

    stride = width * count
    whole = size // stride * stride
    if share:
        low, high = (trip * stride for trip in share.of(-(-size // stride)))
        with routine.counting(low, lesser(high, whole), stride) as start:
            yield vectors(Index(start), stride)
        if size > whole:
            with routine.when(high > whole):
                yield vectors(Index(whole), size - whole)
        return
    if whole > stride:
        with routine.counting(0, whole, stride) as start:
            yield vectors(Index(start), stride)
    elif whole:
        yield vectors(Index(), stride)
    if size > whole:
        yield vectors(Index(whole), size - whole)


def grid(
    routine: Routine,
    sizes: dict[int, int],
    width: int = 1,
    *counts: int,
    share: Share | None = None,
) -> Iterator[list[Place]]:
    """Loops over these axes, in `strides`. `width` and the last of `counts` are the last one's."""
    if not sizes:
        yield [{}]
        return
    *outer, last = sizes
    *others, count = counts or [1]
    own = share if share and share.axis == last else None
    for places in grid(routine, {axis: sizes[axis] for axis in outer}, 1, *others, share=share):
        for indices in strides(routine, sizes[last], width, count, own):
            yield [place | {last: index} for place in places for index in indices]
