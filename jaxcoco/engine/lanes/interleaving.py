"""Dealing out the instructions of independent places in turn.

A processor looks only so far ahead, so one long chain of steps after another would hardly overlap.
"""

import re
from collections.abc import Iterable, Iterator

from jaxcoco.engine.lanes.assembly import Routine
from jaxcoco.engine.lanes.grids import Place


def is_straight(lines: Iterable[str]) -> bool:
    """Whether each only defines a value. A store or a branch has to keep its place."""
    return all(line.startswith("%") for line in lines)


def in_step(routine: Routine, places: list[Place]) -> Iterator[Place]:
    """These places. What is written for them is then put in a new order, with the same results."""
    start, turns = len(routine.lines), list[int]()
    for place in places:
        yield place
        count = len(routine.lines) - start - len(turns)
        turns += range(-count, 0)  # they end together, and the first begins with what they share
    lines, turn_of = routine.lines[start:], dict[str, int]()
    if len(places) > 1 and is_straight(text for text, _ in lines):
        for i, (text, _) in enumerate(lines):
            name, *operands = re.findall(r"%[\w.]+", text)
            turns[i] = max([turns[i], *(turn_of[a] for a in operands if a in turn_of)])
            turn_of[name] = turns[i]
        routine.lines[start:] = [lines[i] for i in sorted(range(len(lines)), key=turns.__getitem__)]
