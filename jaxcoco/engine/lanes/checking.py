"""Holding a kernel to JAX's own result for the same round, on the study's own data.

LLVM has miscompiled kernels before, and no test can try every program on every processor. Whole
runs cannot be compared, since rounding lets them drift apart. So JAX plays single rounds from the
kernel's own states: at the start, at rounds that are ever further apart, and near the end.
"""

import itertools
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcoco.engine.lanes import WrongKernel
from jaxcoco.engine.lanes.dealing import Lanes
from jaxcoco.engine.lanes.loop import Traced
from jaxcoco.engine.lanes.reference import Reference
from jaxcoco.engine.packing import Packed
from jaxcoco.engine.plan import NEVER, Arrays, Tile
from jaxcoco.round import FOLD

STEPS = 4  # single rounds in a row
GROWTH = 8  # of the round's number, from one check to the next
MOST_RUNS = 32  # that JAX plays in one round. The runs of a larger tile take turns
TOLERANCE = {4: 1e-4, 8: 1e-11}  # by the bytes of a float, as a share of a variable's size
TRIALS, SPREAD = (
    16,
    8,
)  # rounds with other rounding, and the multiple of their range that is allowed


class Step(NamedTuple):
    """One round of some runs. Each array leads with the axis of those runs."""

    t: int
    arguments: tuple  # of the reference
    found: Arrays  # by the kernel


class Check:
    """What has been checked of one kernel. It lasts as long as the kernel does."""

    def __init__(self, traced: Traced, swept: list[bool], lanes: Lanes) -> None:
        self.lanes, self.swept, self.names = lanes, swept, list(traced.state)
        self.runs = min(MOST_RUNS, lanes.groups * lanes.cells * (1 if lanes.batch else lanes.seeds))
        self.reference = Reference(traced, swept, self.runs)
        self.lock = threading.Lock()
        self.passed = -1  # the last round after which a check began
        self.fault: str | None = None

    def passed_until(self, play: Callable, leaves: list, tile: Tile, rounds: int) -> int:
        """The round after which the next check is due. It raises `WrongKernel` if one failed."""
        with self.lock:
            if not self.fault and tile.done >= self._due(rounds):
                self.fault = self._first_fault(play, leaves, tile, rounds)
                self.passed = tile.done
            if self.fault:
                raise WrongKernel(self.fault)
            return self._due(rounds)

    def _due(self, rounds: int) -> int:
        if self.passed < 0:
            return 0
        last = (rounds - FOLD - 1) // FOLD * FOLD
        return (
            min(GROWTH * FOLD * max(self.passed // FOLD, 1), last) if self.passed < last else rounds
        )

    def _first_fault(self, play: Callable, leaves: list, tile: Tile, rounds: int) -> str | None:
        """It plays a copy of the tile's first two strips: its next rounds, then across a fold."""

        def advanced(tile: Tile, until: int) -> tuple[Tile, Arrays]:
            run, done, _, rows = play(tile, until, np.array([until or NEVER, NEVER], np.int32))
            return tile._replace(run=run, done=int(done)), rows

        tile, steps = _first_seeds(tile, 2 * self.lanes.seeds), []
        tile = tile if tile.run else advanced(tile, 0)[0]
        across_fold = (tile.done // FOLD + 1) * FOLD + 1
        for end in (tile.done + STEPS, across_fold):
            if (first := min(end, rounds) - STEPS) > tile.done:
                tile = advanced(tile, first)[0]
            start = tile
            while tile.done < min(end, rounds):
                before, (tile, rows) = tile, advanced(tile, tile.done + 1)
                steps.append(self._step(leaves, before, tile, rows))
            # Inside its loop a kernel keeps the state in registers, which single rounds do not try.
            at_once = advanced(start, tile.done)[0] if tile is not start else tile
            if at_once.done == tile.done and (name := _differing(at_once, tile)):
                return f"{name} in round {tile.done:,} depends on where the kernel paused"
        return self._unexplained(steps)

    def _step(self, leaves: list, before: Tile, after: Tile, rows: Arrays) -> Step:
        batch = np.arange(self.lanes.seeds).reshape(self.lanes.batch) if self.lanes.batch else 0
        places = list(itertools.product(range(after.cells), range(0, after.seeds, np.size(batch))))
        turn = (np.arange(self.runs) + self.runs * before.done) % len(places)
        cells, seeds = np.array(places)[turn].T
        seeds = np.add.outer(seeds, batch).clip(max=after.seeds - 1)

        def of_runs(array: np.ndarray) -> np.ndarray:
            return np.moveaxis(array, (-2, -1), (0, 1))[
                cells.reshape(-1, *[1] * np.ndim(batch)), seeds
            ]

        old, new = ({k: of_runs(a) for k, a in _state(each).items()} for each in (before, after))
        found = {f"run/{name}": array for name, array in new.items()}
        found |= {f"rows/{name}": of_runs(array[0]) for name, array in rows.items()}
        found |= {f"first/{name}": array for name, array in old.items() if not before.done}
        job = [
            leaf.take(cells, 0, mode="clip") if swept else leaf[0]
            for leaf, swept in zip(leaves, self.swept, strict=True)
        ]
        state = [old[name] for name in self.names]
        return Step(after.done, (job, after.numbers[seeds], state, np.int32(after.done)), found)

    def _unexplained(self, steps: list[Step]) -> str | None:
        """The first difference from JAX that rounding does not explain."""
        results = [self.reference(*step.arguments) for step in steps]
        sizes = {name: max(_size(each[name]) for each, _ in results) for name in results[0][0]}
        for step, (expected, failed) in zip(steps, results, strict=True):
            # What a compensated sum keeps back is all rounding, so it is judged by that sum.
            allowed = {
                name: _tolerance(a)
                * max(sizes[name], sizes.get(name.replace("excess", "value"), 0))
                for name, a in step.found.items()
            }
            if not _beyond(step.found, expected, allowed, failed):
                continue
            # A cancellation, a tie or a solver's last pass can make much of the last bits.
            for trial in range(TRIALS):
                other, also_failed = self.reference.rounded_otherwise(*step.arguments, trial)
                failed = failed | also_failed
                for name in allowed:
                    moved = SPREAD * _distance(other[name], expected[name]).max(initial=0)
                    allowed[name] = max(allowed[name], moved)
            if fault := _beyond(step.found, expected, allowed, failed):
                return f"in round {step.t:,}, {fault}"
        return None


def _state(tile: Tile) -> Arrays:
    """Each leaf of the runs, ending with the axes (cell, seed)."""
    leaves = tile.run.unpacked() if tile.run else {}
    return {name: np.asarray(leaf)[..., 0, :, :] for name, leaf in leaves.items()}


def _first_seeds(tile: Tile, count: int) -> Tile:
    """Before round 1 it takes seeds beyond the study's, so that every lane is tried."""
    if not tile.run:
        return tile._replace(seeds=count)
    kept = {name: leaf[..., None, :, :count] for name, leaf in _state(tile).items()}
    return tile._replace(seeds=min(count, tile.seeds), run=Packed.apart(kept))


def _differing(one: Tile, other: Tile) -> str | None:
    first, second = _state(one), _state(other)
    return next((name for name in first if _distance(first[name], second[name]).any()), None)


def _size(array: np.ndarray) -> float:
    return float(np.abs(array.astype(float)).max(initial=0, where=np.isfinite(array)))


def _tolerance(array: np.ndarray) -> float:
    return TOLERANCE[array.itemsize] if array.dtype.kind == "f" else 0


def _distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """It is 0 between two numbers that are not finite, and infinite if only one is."""
    with np.errstate(all="ignore"):
        apart = np.nan_to_num(np.abs(a.astype(float) - b), nan=np.inf, posinf=np.inf)
    return np.where(np.isfinite(a) | np.isfinite(b), apart, 0)


def _beyond(found: Arrays, expected: Arrays, allowed: dict, failed: np.ndarray) -> str | None:
    """In words, a number that is further off than is allowed. Failed runs are left out."""
    for name, array in found.items():
        own, right = array[~failed], expected[name][~failed]
        # Whether a subnormal number is flushed to 0 depends on the processor.
        floor = 1e6 * np.finfo(own.dtype).tiny if own.dtype.kind == "f" else 0
        if (apart := _distance(own, right)).max(initial=0) > allowed[name] + floor:
            at = apart.argmax()
            return f"{name} was {own.flat[at]:.9g} where JAX has {right.flat[at]:.9g}"
    return None
