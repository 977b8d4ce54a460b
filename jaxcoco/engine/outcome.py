"""What a job's tiles have recorded, in arrays that a kernel in this process can fill itself."""

from typing import Any

import numpy as np

from jaxcoco.engine.plan import Arrays, Plan, Tile, dealing_of


class Outcome:
    """`rows/NAME` has a slot for each recorded round, and `run/PATH` one for the last state.

    The axes are (slot, ..., cell, seed), with room for the spare lanes of the last tiles.
    """

    def __init__(self, plan: Plan, job: int) -> None:
        self.record, self.rounds, self.runs = (
            plan.record,
            plan.rounds,
            (plan.cells[job], plan.seeds),
        )
        self.lanes = dealing_of(plan, job) if plan.engine == "lanes" else None
        self.padded = self.lanes.covered(*self.runs) if self.lanes else self.runs
        self.arrays: Arrays = {}

    def array(self, name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """For values of this shape in each run. It is made when it is first asked for."""
        if name not in self.arrays:
            make: Any = self.lanes.room if self.lanes else np.empty
            slots = len(self.record) if name.startswith("rows/") else 1
            made = make((slots, *shape, *self.padded), dtype)
            self.arrays.setdefault(name, made)  # another thread may be first
        return self.arrays[name]

    def gather(self, tile: Tile, recorded: list[Arrays]) -> None:
        """Put a tile's rows in their place, and its runs too once they are finished."""

        def fill(name: str, part: np.ndarray, slots: slice) -> None:
            whole = self._unpadded(self.array(name, part.shape[1:-2], part.dtype))
            target = whole[slots, ..., *tile.span]
            target[...] = part[..., : target.shape[-2], : target.shape[-1]]

        end = int(np.searchsorted(self.record, tile.done, side="right"))
        for rows in reversed(recorded):
            start = end - len(rows["loss"])
            for name, part in rows.items():
                fill(f"rows/{name}", part, slice(start, end))
            end = start
        if tile.run and tile.done == self.rounds:
            for name, leaf in tile.run.on_host().unpacked().items():
                fill(f"run/{name}", leaf[None, ..., 0, :, :], slice(1))

    def _unpadded(self, array: np.ndarray) -> np.ndarray:
        return array[..., : self.runs[0], : self.runs[1]]

    def finished(self) -> Arrays:
        """The arrays without spare lanes, and the state without its axis of one slot."""
        found = {name: self._unpadded(array) for name, array in self.arrays.items()}
        return {name: a if name.startswith("rows/") else a[0] for name, a in found.items()}
