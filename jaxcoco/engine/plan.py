"""Cutting a study into tiles of cells and seeds that suit the hardware."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoco.engine.lanes.dealing import VECTOR, Lanes
from jaxcoco.engine.packing import Packed
from jaxcoco.round import FOLD, Job

CACHED_NUMBERS = 16384  # decision entries in a CPU tile, so that its state stays in cache
LONG_DECISION, LONG_DATA = 64, 512  # past these, one run fills the vector units by itself
WIDE = 64  # loops over fewer seeds vectorise poorly
FULL_DEVICE = 2**17  # runs that keep an accelerator busy; the rest wait for one that is free
SLOTS = 128  # recorded rounds that one call of a kernel can return
KEPT_NUMBERS = 2**20  # of the state and the recorded rows of a CPU tile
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


class Site(NamedTuple):
    """Where a tile stands in its job's outcome, which a kernel in the same process can fill."""

    outcome: Arrays | None
    runs: tuple[int, int]  # all cells and seeds
    record: np.ndarray  # all rounds that are kept
    span: tuple[slice, slice]


def cell_count(job: Job) -> int:
    return max(map(len, jax.tree.leaves(job)))


def by_cell(job: Job) -> tuple[Job, Any]:
    """The job with a first axis on its swept leaves only, and the `in_axes` that says which."""
    swept = jax.tree.map(lambda leaf: 0 if len(leaf) > 1 else None, job)
    return jax.tree.map(lambda leaf: leaf if len(leaf) > 1 else leaf[0], job), swept


def decision_size(job: Job) -> int:
    return sum(leaf[0].size for leaf in jax.tree.leaves(job.model.start))


def row_size(job: Job) -> int:
    """The numbers that a run keeps of a recorded round, but for metrics."""
    return 4 * job.model.constraints + 2 + decision_size(job) * job.keep_decisions


def is_long(job: Job) -> bool:
    return decision_size(job) > LONG_DECISION or job.model.data_size > LONG_DATA


def can_draw_ahead(job: Job) -> bool:
    return not (job.model.reacts or job.model.has_state)


def block_length(plan: Plan, tile: Tile) -> int:
    """Rounds drawn at a time, which is also how many are played again after a NaN."""
    if plan.eager or plan.jobs[tile.job].code.prints:
        return 1
    return SLOTS if plan.memories else FOLD


def power_of_two(least: float) -> int:
    return 1 << max(0, int(np.ceil(np.log2(max(least, 1)))))


def _even_share(count: int, most: int) -> int:
    return -(-count // -(-count // most))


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
    size, m, cells, seeds = decision_size(job), job.model.constraints, cell_count(job), plan.seeds
    if memories := plan.memories:
        numbers = 32 * size * m + 4 * SLOTS * (job.model.data_size + row_size(job))
        runs = max(1, min(memories) // (2 * numbers * plan.dtype.itemsize))
        runs = min(runs, FULL_DEVICE, max(1, cells * seeds // len(memories)))
        cells = _even_share(cells, runs)
        return cells, _even_share(seeds, max(1, runs // cells))
    if plan.engine == "lanes":
        lanes = _dealing(job, cells, seeds)
        runs = min(KEPT_NUMBERS // (4 * size + SLOTS // 8 * row_size(job)), 4096)
        most = max(1, min(lanes.strips(seeds) // 4, runs // (lanes.groups * lanes.cells * lanes.seeds)))
        strips = _even_share(lanes.strips(seeds), most)
        return min(cells, lanes.groups * lanes.cells), min(seeds, strips * lanes.seeds)
    width = min(max(min(power_of_two(seeds / 2), WIDE), power_of_two(seeds / 8)), 4 * WIDE)
    runs = min(1024, power_of_two(CACHED_NUMBERS / (size + 6 * m + job.model.data_size // 8)))
    cells = _even_share(cells, max(1, runs // min(width, WIDE)))
    return cells, min(width, max(WIDE, power_of_two(runs / cells)))


def lanes_of(plan: Plan, tile: Tile) -> Lanes:
    """It follows from the whole study, so that a run's rounding does not depend on its tile."""
    lanes = _dealing(plan.jobs[tile.job], plan.cells[tile.job], plan.seeds)
    return lanes._replace(groups=-(-tile.cells // lanes.cells))


def _has_long_rows(shapes: list[tuple]) -> bool:
    return next((size for size in max(shapes, key=math.prod)[::-1] if size > 1), 1) >= VECTOR


def _dealing(job: Job, cells: int, seeds: int) -> Lanes:
    """A vector is better spent on one run's own arrays if runs are few, or those are very long."""
    model, runs = job.model, cells * seeds
    own = decision_size(job) + model.data_size + model.constraints
    shared = jax.tree.leaves((model.loss, model.constraint, model.params))
    products = max([0, *(leaf[0].size for leaf in shared)]) > VECTOR * own  # runs share its loads
    arrays = [leaf.shape[1:] for leaf in jax.tree.leaves(model.start)]
    arrays += [leaf.shape for leaf in model.data[0]]
    if _has_long_rows(arrays) and products and runs <= VECTOR:
        return Lanes(1, 1, min(4, power_of_two(seeds / 2)), across=False)
    long = _has_long_rows(arrays) and not products and own >= 8 * min(runs, VECTOR) ** 2
    widest = 2 * VECTOR if products or own <= 2 * VECTOR else VECTOR
    width = 1 if long else min(widest, power_of_two(runs / 2))
    import os
    width = int(os.environ.get("W", width))
    along_seeds = min(width, power_of_two(seeds))
    along_cells = min(width // along_seeds, power_of_two(cells))
    groups = max(1, min(8, CACHED_NUMBERS * 4 // (width * own)))
    return Lanes(_even_share(-(-cells // along_cells), groups), along_cells, along_seeds)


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
                tiles.append(Tile(index, first_cell, cells, int(open_seeds[0]), seeds))
                open_seeds = open_seeds[np.searchsorted(open_seeds, open_seeds[0] + seeds) :]
    # Jobs take turns, so that their kernels compile side by side.
    return sorted(tiles, key=lambda tile: (tile.first_seed, tile.first_cell))
