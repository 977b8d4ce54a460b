"""A long sum goes a panel of terms at a time, to stay in cache and to lose little to rounding."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxcoco._common.sizes import power_of_two
from jaxcoco.engine.lanes.assembly import Routine, Value, choose
from jaxcoco.engine.lanes.grids import Place, Share, grid
from jaxcoco.engine.lanes.storage import Index
from jaxcoco.engine.lanes.team import shares_of
from jaxcoco.engine.lanes.tensors import Pass, Tensor

LONG_SUM, VERY_LONG_SUM = 2**10, 2**14  # terms, past which it goes in panels, or in float64
LARGE = 2**17  # bytes of a matrix that is summed in panels
DOWN, ALONG = 8, 1024  # terms of a panel that goes down its columns, or along its rows
BAND = 64  # rows, at least
PartOfSum = tuple[Pass, Place, Value]


class Trial(NamedTuple):
    lines: int  # roughly the instructions of one pass of the body
    largest: int  # the bytes of the largest array that it reads a vector at a time
    neighbours: int | None  # the axis along which that array's entries lie side by side
    is_bare: bool = False  # it has no branch and reads at most a key, so it needs few registers


class PanelTerms(NamedTuple):
    size: int
    start: Any
    first: Any  # these two are bools where they are certain, and else values
    last: Any


def panel_size(kept: dict, summed: dict, axis: int, trial: Trial, abreast: int) -> int:
    """How much of this axis is summed at a time, if `abreast` partial sums share its terms."""
    size, terms = summed[axis], math.prod(summed.values())
    if kept and trial.largest >= LARGE:  # a matrix is read about in the order of its entries
        size = max(DOWN, size // LONG_SUM) if trial.neighbours in kept else ALONG
    if LONG_SUM < terms / abreast <= VERY_LONG_SUM:
        size = min(size, power_of_two(LONG_SUM // 4 * abreast * summed[axis] / terms))
    return size


def bands_for(kept: dict, summed: int, panel: int, trial: Trial, terms: int) -> int:
    """A tall matrix is shared out by rows, even if they are summed. Each band has its own sums.

    Their number decides the rounding, so it follows from the shapes alone.
    """
    if trial.neighbours not in kept or summed < kept[trial.neighbours] / 4:
        return 1
    return power_of_two(min(summed // max(panel, BAND), shares_of(terms)) + 1) // 2


def each_panel(routine: Routine, size: int, panel: int) -> Iterator[PanelTerms]:
    """Backwards, since a product with a matrix's rows has just left its last ones in cache."""
    if size < 2 * panel:
        yield PanelTerms(size, 0, True, True)
        return
    if rest := size % panel:
        yield PanelTerms(rest, size - rest, True, False)
    with routine.counting(rest + panel, size + 1, panel) as back:
        yield PanelTerms(panel, size - back, back.equals(panel), back.equals(size))


def panels_of_bands(
    routine: Routine, size: int, panel: int, bands: int, share: Share
) -> Iterator[tuple[Value, PanelTerms]]:
    """Backwards too, each with the number of its band. The last band has what is left over."""
    first, end = share.of(bands)
    with routine.counting(first, end) as count:
        band = first + end - 1 - count
        low, high = (each * panel for each in Share(0, band, bands).of(size // panel))
        longer = band.equals(bands - 1) & bool(rest := size % panel)
        if rest:
            with routine.when(longer):
                yield band, PanelTerms(rest, size - rest, True, False)
        with routine.counting(low, high, panel) as at:
            yield band, PanelTerms(panel, low + high - panel - at, at.equals(low) & ~longer, False)


class Subtotals:
    """What the panels so far add up to, in the order of the loops, whatever the result's is.

    Each share or band has its own part, or cores would take cache lines from each other.
    """

    def __init__(self, routine: Routine, passes: list[Pass], kept: dict, parts: int) -> None:
        self.routine, self.kept, self.parts = routine, kept, parts
        shape = parts, *kept.values()
        self.rooms = {a: Tensor(shape, a.source.dtype, varying=a.source.varying) for a in passes}

    def add(self, part: Any, panel: PanelTerms, totals: list[PartOfSum]) -> None:
        """After the last panel they go to their targets."""
        routine, results = self.routine, []
        for each, place, total in totals:
            room, point = self.rooms[each], (Index(part), *place.values())
            if panel.first is not True:
                total = choose(panel.first, total, each.join(room.load(routine, point), total))
            if panel.last is not True:
                room.store(point, total)
            results.append((each, place, total))
        if panel.last is not False:
            with contextlib.nullcontext() if panel.last is True else routine.when(panel.last):
                for result in results:
                    _deliver(*result)

    def join_parts(self, width: int) -> None:
        for (place,) in grid(self.routine, self.kept, width):
            for each, room in self.rooms.items():
                points = ((Index(part), *place.values()) for part in range(self.parts))
                found = (room.load(self.routine, point) for point in points)
                _deliver(each, place, functools.reduce(each.join, found))


def _deliver(each: Pass, place: Place, total: Value) -> None:
    target: Tensor = each.target  # type: ignore[assignment]
    target.store(target.point([index for _, index in sorted(place.items())]), total)
