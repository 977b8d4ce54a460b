"""Short rows leave vectors part empty. Where it can, one long row takes the place of several."""

import itertools
import re

from jaxcoco.engine.lanes.assembly import Routine
from jaxcoco.engine.lanes.dealing import LONG_ROW
from jaxcoco.engine.lanes.storage import Index
from jaxcoco.engine.lanes.tensors import Pass, Reader


def with_rows_joined(routine: Routine, passes: list[Pass], extent: tuple, summed: tuple) -> tuple:
    """The extent, in which an axis may run on past its end while another has shrunk to 1.

    That is right if the place just past a row's end gives the same code as the next row's start.
    Offsets are linear in the places, so all rows then follow on each other.
    """
    sizes, axes = list(extent), range(len(extent))

    def code_at(axis: int, place: int) -> str:
        return _code(routine, passes, [Index(place * (each == axis)) for each in axes], summed)

    for row, other in itertools.permutations(reversed(axes), 2):
        fits = 1 < sizes[row] < LONG_ROW and sizes[other] > 1 and summed[row] == summed[other]
        if fits and code_at(row, sizes[row]) == code_at(other, 1):
            sizes[row], sizes[other] = sizes[row] * sizes[other], 1
    return tuple(sizes)


def _code(routine: Routine, passes: list[Pass], indices: list[Index], summed: tuple) -> str:
    """All that the passes compute and store at one point, with its names numbered from 0."""
    kept, values = [index for index, flag in zip(indices, summed, strict=True) if not flag], []
    with routine.on_trial() as lines:
        routine.known = {}  # so that no load hides behind an earlier one's name
        read = Reader(routine)
        for each in passes:
            values.append(value := read(each.source, point := each.source.point(indices)))
            if each.target:
                each.target.store(
                    each.target.point(kept) if each.join else each.place(point), value
                )
        read.flush()
    text, numbers = "\n".join([*lines, *map(str, values)]), dict[str, int]()
    return re.sub(
        r"\b[vb]\d+\b", lambda name: f"#{numbers.setdefault(name[0], len(numbers))}", text
    )
