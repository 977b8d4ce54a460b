"""Cutting a study into tiles of cells and seeds that suit the hardware."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoco.engine.kernel import Job

CACHED_NUMBERS = 16384  # decision entries in a CPU tile, so that its state stays in cache
BLOCK_NUMBERS = 65536  # numbers drawn ahead for a CPU tile
LONG_DECISION, LONG_DATA = 64, 512  # past these, one run fills the vector units by itself
SLOTS = 128  # recorded rounds that one call of the kernel can return


class Hardware(NamedTuple):
    accelerator: bool
    memory: int  # bytes on each device
    devices: int


def hardware() -> Hardware:
    devices = jax.local_devices()
    memory = (devices[0].memory_stats() or {}).get("bytes_limit", 2**33)
    return Hardware(devices[0].platform != "cpu", memory, len(devices))


class Program(NamedTuple):
    """A job whose swept leaves run along the cell axis, and what the engine must know of it."""

    job: Job
    identity: str
    cells: int
    data_size: int
    reacts: bool

    @property
    def decision_size(self) -> int:
        return sum(leaf[..., 0, 0, 0].size for leaf in jax.tree.leaves(self.job.problem.start))

    @property
    def is_long(self) -> bool:
        return self.decision_size > LONG_DECISION or self.data_size > LONG_DATA


class Plan(NamedTuple):
    programs: list[Program]
    rounds: int
    seeds: int
    record: np.ndarray
    dtype: np.dtype


class Tile(NamedTuple):
    """A rectangle of runs. It may reach past the last cell or seed; those runs are dropped."""

    program: int
    first_cell: int
    cells: int
    first_seed: int
    seeds: int

    @property
    def span(self) -> tuple[slice, slice]:
        return np.s_[
            self.first_cell : self.first_cell + self.cells,
            self.first_seed : self.first_seed + self.seeds,
        ]

    def runs(self, plan: Plan) -> int:
        cells, seeds = range(plan.programs[self.program].cells), range(plan.seeds)
        return len(cells[self.span[0]]) * len(seeds[self.span[1]])


class Position(NamedTuple):
    """How far a tile has come. Once it has begun, `run` holds `kernel.Run`'s leaves by name."""

    tile: Tile
    done: int = 0
    careful: bool = False
    run: Any = None


def _power_of_two(least: float) -> int:
    return 1 << max(0, int(np.ceil(np.log2(max(least, 1)))))


def _even_share(count: int, most: int) -> int:
    return -(-count // -(-count // most))


def tile_shape(program: Program, seeds: int, dtype: np.dtype, machine: Hardware) -> tuple[int, int]:
    """Cells and seeds in a tile. They ignore the number of cores, so that all CPUs agree."""
    size = program.decision_size
    if machine.accelerator:
        kept = (4 * program.job.constraints + 2 + size * program.job.keep_decisions) * SLOTS
        numbers = 32 * size * program.job.constraints + 64 * program.data_size + kept
        runs = max(1, machine.memory // (2 * numbers * dtype.itemsize))
        runs = min(runs, -(-program.cells * seeds // machine.devices))
        cells = _even_share(program.cells, runs)
        return cells, _even_share(seeds, max(1, -(-runs // cells)))
    if program.is_long:
        return 1, 1
    runs = min(1024, _power_of_two(CACHED_NUMBERS / (size + 6)))
    # Loops over fewer than 64 seeds vectorise poorly, so a small study is only cut in two.
    width = min(max(min(_power_of_two(seeds / 2), 64), _power_of_two(seeds / 8)), 256)
    cells = _even_share(program.cells, max(1, runs // min(width, 64)))
    return cells, min(width, max(64, _power_of_two(runs / cells)))


def block_length(program: Program, tile: Tile, accelerator: bool) -> int:
    """Rounds drawn at a time, which is also how many are played again after a NaN."""
    if accelerator or program.is_long or program.reacts:
        return 32
    return int(
        np.clip(_power_of_two(BLOCK_NUMBERS / (2 * program.data_size * tile.seeds)), 4, SLOTS)
    )


def cover(plan: Plan, machine: Hardware, resumed: list[Position]) -> list[Position]:
    """The resumed tiles, and fresh ones for every run that those leave out."""
    positions = list(resumed)
    for index, program in enumerate(plan.programs):
        covered = np.zeros((program.cells, plan.seeds), bool)
        for position in resumed:
            covered[position.tile.span] |= position.tile.program == index
        cells, seeds = tile_shape(program, plan.seeds, plan.dtype, machine)
        for first_cell in range(0, program.cells, cells):
            open_seeds = np.flatnonzero(~covered[first_cell : first_cell + cells].all(axis=0))
            while open_seeds.size:
                positions.append(
                    Position(Tile(index, first_cell, cells, int(open_seeds[0]), seeds))
                )
                open_seeds = open_seeds[np.searchsorted(open_seeds, open_seeds[0] + seeds) :]
    # Programs take turns, so that their kernels compile side by side.
    return sorted(
        positions, key=lambda position: (position.tile.first_seed, position.tile.first_cell)
    )


def halves(tile: Tile) -> list[tuple[Tile, tuple]]:
    """The two halves of a tile, each with the index that cuts it out of the tile's arrays."""
    if tile.seeds > 1:
        half = tile.seeds // 2
        second = tile._replace(first_seed=tile.first_seed + half, seeds=tile.seeds - half)
        return [(tile._replace(seeds=half), np.s_[..., :half]), (second, np.s_[..., half:])]
    half = tile.cells // 2
    second = tile._replace(first_cell=tile.first_cell + half, cells=tile.cells - half)
    return [(tile._replace(cells=half), np.s_[..., :half, :]), (second, np.s_[..., half:, :])]
