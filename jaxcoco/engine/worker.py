"""Taking a tile forward for a moment on one device: the unit of work of every executor."""

import dataclasses
import functools
import itertools
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoco import precision, trees
from jaxcoco.engine import kernel, tiles, xla
from jaxcoco.engine.fingerprint import Memo, Pinned
from jaxcoco.engine.lanes import over_lanes
from jaxcoco.engine.tiles import Plan, Position, Program, Tile

NEVER = np.iinfo(np.int32).max
Rows = dict[str, np.ndarray]

_kernels = Memo(256)
_thread = threading.local()
_threads_seen = itertools.count()


@dataclasses.dataclass
class Kernel:
    compiled: Callable
    names: list[str]  # of the run's leaves, in the order that it takes them
    rounds_per_second: float = 0


class Leg(NamedTuple):
    position: Position
    rows: Rows  # the recorded rounds passed on the way, with the axes (round, ..., cell, seed)


def my_device() -> Any:
    """Threads take the local devices in turn."""
    if not hasattr(_thread, "number"):
        _thread.number = next(_threads_seen)
    devices = jax.local_devices()
    return devices[_thread.number % len(devices)]


@jax.jit
def _first_runs(job: Pinned) -> dict[str, jax.Array]:
    return trees.by_path(over_lanes(kernel.first_run, job.tree))


def flat_kernel(
    program: Program, tile: Tile, careful: bool, device: Any
) -> tuple[Callable, list[str], list]:
    """`kernel.advance` for this device on flat arrays, the run's names, and the shapes."""
    accelerator = device.platform != "cpu"
    advance = functools.partial(
        kernel.advance,
        block=tiles.block_length(program, tile, accelerator),
        draw_ahead=not program.reacts and (accelerator or not program.is_long),
        careful=careful,
    )
    first = jax.eval_shape(functools.partial(over_lanes, kernel.first_run), program.job)
    run = jax.tree.map(
        lambda leaf: leaf.update(shape=(*leaf.shape[:-2], tile.cells, tile.seeds)), first
    )
    cells, seeds, t, record = (
        np.zeros(shape, np.int32) for shape in (tile.cells, tile.seeds, (), tiles.SLOTS + 1)
    )
    leaves, structure = jax.tree.flatten((program.job, cells, seeds, run, t, t, record))

    def jaxcoco_kernel(*leaves: jax.Array) -> tuple:
        arguments = jax.tree.unflatten(structure, leaves)
        outputs, witness = (
            xla.one_kernel(advance, *arguments)
            if xla.can_fuse(device)
            else (advance(*arguments), None)
        )
        run, done, change, rows, _ = outputs
        return jax.tree.leaves(run), done, change, trees.by_path(rows), witness

    return (
        jaxcoco_kernel,
        list(trees.by_path(run)),
        [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves],
    )


def _compile(program: Program, tile: Tile, careful: bool, device: Any) -> Kernel:
    fn, names, shapes = flat_kernel(program, tile, careful, device)
    place = jax.device_put(0, device).sharding
    lowered = jax.jit(fn).lower(*(shape.update(sharding=place) for shape in shapes))
    return Kernel(lowered.compile(xla.options(device, one_run=tile.cells * tile.seeds == 1)), names)


class Worker:
    """Holds a plan in one process, with a copy of its arrays on each device in use."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.kept = plan, Memo(4096)
        self.record = np.concatenate([plan.record, np.full(tiles.SLOTS + 1, NEVER)]).astype(
            np.int32
        )

    def _inputs(self, program: Program, device: Any) -> list[jax.Array]:
        # By identity, since the programs of a plan share their large arrays.
        return [
            self.kept.get((id(leaf), device), functools.partial(jax.device_put, leaf, device))
            for leaf in jax.tree.leaves(program.job)
        ]

    def _begin(self, tile: Tile, cells: np.ndarray) -> Rows:
        program = self.plan.programs[tile.program]
        job = Pinned(program.job, program.identity)
        first = self.kept.get(tile.program, lambda: jax.device_get(_first_runs(job)))
        return {
            name: leaf.take(cells, -2, mode="clip").repeat(tile.seeds, -1)
            for name, leaf in first.items()
        }

    def advance(self, position: Position, seconds: float) -> Leg:
        with precision.using(self.plan.dtype):
            return self._advance(position, seconds, my_device())

    def _advance(self, position: Position, seconds: float, device: Any) -> Leg:
        tile, done, careful, named = position
        program = self.plan.programs[tile.program]
        cells = np.arange(tile.first_cell, tile.first_cell + tile.cells, dtype=np.int32).clip(
            max=program.cells - 1
        )
        seeds = np.arange(tile.first_seed, tile.first_seed + tile.seeds, dtype=np.int32)
        block = tiles.block_length(program, tile, device.platform != "cpu")
        inputs = self.kept.get((tile.program, device), lambda: self._inputs(program, device))
        fixed, kept, spent = [*inputs, cells, seeds], list[Rows](), 0.0
        named = named or self.kept.get(
            tile._replace(first_seed=0), lambda: self._begin(tile, cells)
        )

        while done < self.plan.rounds and (not kept or spent < seconds):
            key = program.identity, tile.cells, tile.seeds, careful, device, xla.can_fuse(device)
            code = _kernels.get(key, functools.partial(_compile, program, tile, careful, device))
            first = np.searchsorted(self.record, done, side="right")
            window = self.record[first : first + tiles.SLOTS + 1]
            # Stopping only between blocks keeps the numbers independent of the clock.
            reach = done + max(block, int(code.rounds_per_second * seconds))
            until = min(self.plan.rounds, min(reach, int(window[-1]) - 1) // block * block)
            call = functools.partial(
                code.compiled, *fixed, *(named[name] for name in code.names), np.int32(done)
            )

            clock = time.perf_counter()
            run, reached, change, rows, _ = call(np.int32(until), window)
            reached, change = int(reached), bool(change)
            elapsed = time.perf_counter() - clock
            code.rounds_per_second = (reached - done) / elapsed
            if change and not careful:  # the last block went wrong: come again to its start
                reached = max(done, (reached - 1) // block * block)
                run, _, _, rows, _ = call(np.int32(reached), window)

            passed = np.searchsorted(window, reached, side="right")
            # A mostly empty buffer is let go by copying the rows out of it.
            keep = np.copy if 2 * passed < tiles.SLOTS else np.asarray
            kept.append(
                {name: keep(np.asarray(row)[:passed, ..., 0, :, :]) for name, row in rows.items()}
            )
            named, done, careful = (
                dict(zip(code.names, run, strict=True)),
                reached,
                careful != change,
            )
            spent += elapsed
        return Leg(
            Position(tile, done, careful, {name: np.asarray(leaf) for name, leaf in named.items()}),
            joined(kept),
        )


def joined(parts: list[Rows]) -> Rows:
    """Rows end to end."""
    if len(parts) == 1:
        return parts[0]
    return {
        name: np.concatenate([part[name] for part in parts]) for name in (parts[0] if parts else ())
    }
