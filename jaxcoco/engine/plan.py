"""Cutting a study into tiles of cells and seeds that suit the hardware."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoco._common.sizes import even_share, power_of_two
from jaxcoco.engine.lanes.dealing import Lanes, lanes_for, tile_for
from jaxcoco.engine.packing import Packed
from jaxcoco.round import FOLD, Job

CACHED_NUMBERS = 16384  # decision entries in a CPU tile of `scan`, so that its state stays in cache
LONG_DECISION, LONG_DATA = 64, 512  # past these, rounds are not unrolled on a GPU
WIDE = 64  # loops over fewer seeds vectorise poorly
FULL_DEVICE = 2**17  # runs that keep an accelerator busy; the rest wait for one that is free
SLOTS = 128  # recorded rounds that one call of a kernel can return
NEVER = np.iinfo(np.int32).max  # a recorded round that no run reaches
Arrays = dict[str, Any]  # by name, each ending with the axes (cell, seed)


class Plan(NamedTuple):
    """Each leaf of a job leads with the axis of its cells, of size 1 if it is not swept."""

    jobs: list[Job]
    cells: list[int]  # of each job
    rebuild: Callable[[], list[Job]]  # for another process, since traced code cannot be pickled
    rounds: int
    seeds: int
    record: np.ndarray
    dtype: np.dtype
    engine: str
    memories: list[int]  # of the accelerators that it will run on
    eager: bool  # whether jit is disabled
    settings: dict[str, Any]  # JAX's, as the caller has them
    obstacle: str | None = None  # why `lanes` does not play, if it was expected to


class Tile(NamedTuple):
    """A rectangle of runs, and how far it has come.

    It may reach past the last cell or seed; those runs are dropped. Once it has begun, `run` holds
    the leaves of `Run` by name, with an axis of size 1 before (cell, seed).
    """

    job: int
    first_cell: int
    cells: int
    first_seed: int
    seeds: int
    done: int = 0
    careful: bool = False
    run: Packed | None = None
    opening: bool = False  # whether round 1 alone is to be played carefully; never saved

    @property
    def place(self) -> tuple[int, ...]:
        return self[:5]

    @property
    def span(self) -> tuple[slice, slice]:
        _, cell, cells, seed, seeds = self.place
        return np.s_[cell : cell + cells, seed : seed + seeds]

    @property
    def numbers(self) -> np.ndarray:
        """Those of its seeds."""
        return np.arange(self.first_seed, self.first_seed + self.seeds, dtype=np.int32)

    def cells_of(self, leaf: np.ndarray) -> np.ndarray:
        """This tile's part of a leaf of its job."""
        cells = self.first_cell + np.arange(self.cells)
        return leaf if len(leaf) == 1 else leaf.take(cells, 0, mode="clip")

    def runs(self, plan: Plan) -> int:
        cells, seeds = range(plan.cells[self.job]), range(plan.seeds)
        return len(cells[self.span[0]]) * len(seeds[self.span[1]])

    def halves(self) -> list[tuple["Tile", tuple]]:
        """Each half, with the index that cuts it out of this tile's arrays."""
        size, first = ("seeds", "first_seed") if self.seeds > 1 else ("cells", "first_cell")
        count, found = getattr(self, size), []
        for low, high in ((0, count // 2), (count // 2, count)):
            cut = np.s_[..., low:high] if self.seeds > 1 else np.s_[..., low:high, :]
            run = self.run and jax.tree.map(operator.itemgetter(cut), self.run.on_host())
            place = {size: high - low, first: getattr(self, first) + low}
            found.append((self._replace(run=run, **place), cut))
        return found


def cell_count(job: Job) -> int:
    return max(map(len, jax.tree.leaves(job)))


def by_cell(job: Job) -> tuple[Job, Any]:
    """The job with a first axis on its swept leaves only, and the `in_axes` that says which."""
    swept = jax.tree.map(lambda leaf: 0 if len(leaf) > 1 else None, job)
    return jax.tree.map(lambda leaf: leaf if len(leaf) > 1 else leaf[0], job), swept


def row_size(job: Job) -> int:
    """The numbers that a run keeps of a recorded round, but for metrics."""
    return 4 * job.model.constraints + 2 + job.model.decision_size * job.keep_decisions


def is_long(job: Job) -> bool:
    return job.model.decision_size > LONG_DECISION or job.model.data_size > LONG_DATA


def can_draw_ahead(job: Job) -> bool:
    return not (job.model.reacts or job.model.has_state)


def block_length(plan: Plan, tile: Tile) -> int:
    """Rounds between two looks for a NaN, which are played again after one."""
    if plan.eager or plan.jobs[tile.job].code.prints:
        return 1
    return SLOTS if plan.memories else FOLD


def devices_in_use() -> list:
    """This process's devices, or just what `jax.default_device` names."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def accelerators() -> list[int]:
    """The memory of each of this process's GPUs or TPUs, in bytes."""
    found = [device for device in devices_in_use() if device.platform != "cpu"]
    return [(device.memory_stats() or {}).get("bytes_limit", 2**33) for device in found]


def tile_shape(job: Job, plan: Plan) -> tuple[int, int]:
    """Cells and seeds in a tile. They ignore the number of cores, so that all CPUs agree."""
    size, m = job.model.decision_size, job.model.constraints
    cells, seeds = cell_count(job), plan.seeds
    if memories := plan.memories:
        numbers = 32 * size * m + 4 * SLOTS * (job.model.data_size + row_size(job))
        runs = max(1, min(memories) // (2 * numbers * plan.dtype.itemsize))
        runs = min(runs, FULL_DEVICE, max(1, cells * seeds // len(memories)))
        cells = even_share(cells, runs)
        return cells, even_share(seeds, max(1, runs // cells))
    if plan.engine == "lanes":
        return tile_for(job, cells, seeds)
    width = min(max(min(power_of_two(seeds / 2), WIDE), power_of_two(seeds / 8)), 4 * WIDE)
    runs = min(1024, power_of_two(CACHED_NUMBERS / (size + 6 * m + job.model.data_size // 8)))
    cells = even_share(cells, max(1, runs // min(width, WIDE)))
    return cells, min(width, max(WIDE, power_of_two(runs / cells)))


def dealing_of(plan: Plan, job: int) -> Lanes:
    """It follows from the whole study, so that a run's rounding does not depend on its tile."""
    return lanes_for(plan.jobs[job], plan.cells[job], plan.seeds)


def cover(plan: Plan, resumed: list[Tile]) -> list[Tile]:
    """The resumed tiles, and fresh ones for every run that those leave out."""
    tiles = list(resumed)
    for index, job in enumerate(plan.jobs):
        covered = np.zeros((plan.cells[index], plan.seeds), bool)
        for tile in resumed:
            covered[tile.span] |= tile.job == index
        cells, seeds = tile_shape(job, plan)
        for first_cell in range(0, len(covered), cells):
            open_seeds = np.flatnonzero(~covered[first_cell : first_cell + cells].all(axis=0))
            while open_seeds.size:
                first = int(open_seeds[0])  # a shorter tile would cost `scan` another kernel
                count = min(seeds, plan.seeds - first) if plan.engine == "lanes" else seeds
                tiles.append(Tile(index, first_cell, cells, first, count))
                open_seeds = open_seeds[np.searchsorted(open_seeds, first + seeds) :]
    # Jobs take turns, so that their kernels compile side by side.
    return sorted(tiles, key=lambda tile: (tile.first_seed, tile.first_cell))
