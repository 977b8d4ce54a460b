"""The loops of reductions. A sum's order depends on the graph alone, and not on the processor."""

import functools
import math
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcoco._common.sizes import even_share, power_of_two
from jaxcoco.engine.lanes.assembly import Routine, Value, choose
from jaxcoco.engine.lanes.dealing import VECTOR
from jaxcoco.engine.lanes.grids import Place, grid
from jaxcoco.engine.lanes.special import fma
from jaxcoco.engine.lanes.tensors import Pass, Reader, Tensor

UNROLLED = 240  # lines of a loop's body, up to which it is repeated to keep several sums going
HELD = 256  # bytes of running totals, which keep any processor busy and fit in its registers
LONG_SUM, VERY_LONG_SUM = 2**10, 2**14  # terms, past which it goes in panels, or in float64
LARGE = 2**17  # bytes of a matrix that is summed in panels
DOWN, ALONG = 8, 1024  # terms of a panel that goes down its columns, or along its rows


class Trial(NamedTuple):
    lines: int  # roughly the instructions of one pass of the body
    largest: int  # the bytes of the largest array that it reads a vector at a time
    neighbours: int | None  # the axis along which that array's entries lie side by side


def _total_bytes(routine: Routine, source: Tensor) -> int:
    return (routine.lanes if source.varying else VECTOR) * source.dtype.itemsize


def most_sums(routine: Routine, like: Tensor) -> int:
    """How many may share a nest. A total that is kept in memory costs more than another pass."""
    return max(2, HELD // _total_bytes(routine, like))


def _panel_size(kept: dict, summed: dict, axis: int, trial: Trial, abreast: int) -> int:
    """How much of this axis is summed at a time, if `abreast` partial sums share its terms."""
    size, terms = summed[axis], math.prod(summed.values())
    if kept and trial.largest >= LARGE:  # a matrix is read about in the order of its entries
        size = max(DOWN, size // LONG_SUM) if trial.neighbours in kept else ALONG
    if LONG_SUM < terms / abreast <= VERY_LONG_SUM:
        size = min(size, power_of_two(LONG_SUM // 4 * abreast * summed[axis] / terms))
    return size


def _panels(routine: Routine, size: int, panel: int) -> Iterator[tuple[int, Any, Value | None]]:
    """The size and start of each, and whether it is the first if that is not certain.

    They go backwards, since a product with a matrix's rows has just left its last ones in cache.
    """
    if size < 2 * panel:
        yield size, 0, None
        return
    if rest := size % panel:
        yield rest, size - rest, None
    with routine.counting(rest + panel, size + 1, panel) as back:
        yield panel, size - back, back.equals(panel)


def write_sums(
    routine: Routine, passes: list[Pass], kept: dict, summed: dict, widths: list[int], trial: Trial
) -> set[Tensor]:
    """Several results at a time, or several partial sums of one, so that none waits for itself."""
    stored, copies = set[Tensor](), max(1, UNROLLED // trial.lines)
    longest, inner = max(summed, key=summed.__getitem__), [*summed.values()][-1]
    across = min(widths[1], power_of_two(inner))
    each_total = len(passes) * _total_bytes(routine, passes[0].source)
    partial = 1 if kept else max(1, min(4, copies, inner // across // 2, HELD // each_total))
    room = max(1, routine.registers * 15 // 16 // each_total)  # for the totals and their factors
    if across > 1:  # the longest axis outermost, so that a matrix is read once
        kept = dict(sorted(kept.items(), key=lambda item: -item[1]))
    *_, rows, columns = 1, 1, *kept.values()
    tallest = math.isqrt(room) if across > 1 else room - 2  # a row's factor may be one number
    rows = even_share(rows, min(4, tallest, math.isqrt(4 * copies)))
    most = min(room // (rows + 1) if rows > 1 else room - 1, 2 * copies // rows, 12)
    columns = even_share(math.ceil(columns / widths[0]), most)

    panel = _panel_size(kept, summed, longest, trial, across * partial)
    long = math.prod((summed | {longest: panel}).values()) > LONG_SUM * across * partial

    def start(each: Pass, place: Place) -> list:
        exact = long and each.join is operator.add and each.source.dtype == np.float32
        own = [power_of_two(index.width) for index in place.values()]
        width = routine.lanes if each.source.varying else max(across, *own, 1)
        dtype = float if exact else each.source.dtype
        return [routine.variable(dtype, width, each.neutral) for _ in range(partial)]

    for size, offset, leads in _panels(routine, summed[longest], panel):
        for places in grid(routine, kept, widths[0], rows, columns):
            totals = [(each, place, start(each, place)) for place in places for each in passes]
            for terms in grid(routine, summed | {longest: size}, widths[1], partial):
                read, terms = Reader(routine), [a | {longest: a[longest] + offset} for a in terms]
                for each, place, variables in totals:
                    for term, variable in zip(terms, variables, strict=False):
                        point = each.source.point([i for _, i in sorted((place | term).items())])
                        short = [*term.values()][-1].width if across > 1 else 0
                        variable.set(_joined(read, each, point, variable.get(), short))
                stored.update(read.flush())
            for each, place, variables in totals:
                _store_total(each, place, [a.get() for a in variables], across > 1, leads)
    return stored


def _store_total(each: Pass, place: Place, parts: list[Value], across: bool, leads: Any) -> None:
    """It is joined to what earlier panels left, unless `leads` is None or true."""
    total = functools.reduce(each.join, parts)
    while across and (half := total.width // 2):
        total = each.join(*(total.shuffled(range(i, i + half)) for i in (0, half)))
    target: Tensor = each.target  # type: ignore[assignment]
    point = target.point([index for _, index in sorted(place.items())])
    total = total.astype(target.dtype)
    if leads is not None:
        total = choose(leads, total, each.join(target.load(total.routine, point), total))
    target.store(point, total)


def _joined(read: Reader, each: Pass, point: tuple, total: Value, width: int) -> Value:
    """The total with one more term, which has `width` entries if that is not 0."""
    source = each.source

    def fitted(tensor: Tensor) -> Value:
        value = read(tensor, point).astype(total.dtype)
        if width in (0, total.width):
            return value
        if value.width > 1:
            value = value.shuffled(min(place, value.width - 1) for place in range(total.width))
        return choose(read.routine.numbers(range(total.width)) < width, value, each.neutral)

    if source.factors and source.entry and not source.kept and each.join is operator.add:
        return fma(*map(fitted, source.factors), total)
    return each.join(total, fitted(source))
