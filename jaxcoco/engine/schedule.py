"""Handing out tiles until every run has reached the horizon, and gathering what they recorded."""

import collections
import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcoco.engine import executors
from jaxcoco.engine.checkpoint import Checkpoint
from jaxcoco.engine.plan import Arrays, Plan, Tile, cover, devices_in_use
from jaxcoco.engine.worker import Worker
from jaxcoco.errors import InputError


def _gather(outcome: Arrays, plan: Plan, tile: Tile, recorded: list[Arrays]) -> None:
    """Put a tile's rows in their place, and its runs too once they are finished."""
    cells, span = plan.cells[tile.job], tile.span

    def fill(name: str, part: np.ndarray, leading: tuple, where: Any) -> None:
        if name not in outcome:
            outcome[name] = np.empty((*leading, cells, plan.seeds), part.dtype)
        target = outcome[name][where][..., *span]
        # NumPy copies nothing if a kernel has already put the part there.
        target[...] = part[..., : target.shape[-2], : target.shape[-1]]

    end = int(np.searchsorted(plan.record, tile.done, side="right"))
    for rows in reversed(recorded):
        start = end - len(rows["loss"])
        for name, part in rows.items():
            fill(f"rows/{name}", part, (len(plan.record), *part.shape[1:-2]), slice(start, end))
        end = start
    if tile.run and tile.done == plan.rounds:
        for name, leaf in tile.run.on_host().unpacked().items():
            fill(f"run/{name}", leaf[..., 0, :, :], leaf.shape[:-3], ...)


def _halved(tile: Tile, checkpoint: Checkpoint | None) -> list[Tile]:
    if tile.cells * tile.seeds == 1:
        raise InputError(
            "one run does not fit in the device's memory: shrink the data or the decision"
        )
    if checkpoint:
        checkpoint.split(tile)
    return [half for half, _ in tile.halves()]


def execute(
    plan: Plan, executor: Any, checkpoint: Checkpoint | None, report: Callable[[int], None]
) -> list[Arrays]:
    """For each job, `rows/NAME` with the round as first axis, and the last state as `run/PATH`.

    `report` is told the rounds finished so far, summed over runs.
    """
    outcomes: list[Arrays] = [{} for _ in plan.jobs]
    resumed = []
    for tile, rows in checkpoint.resume(plan) if checkpoint else ():
        _gather(outcomes[tile.job], plan, tile, [rows] if rows else [])
        resumed.append(tile)
    report(finished := sum(tile.done * tile.runs(plan) for tile in resumed))

    waiting = collections.deque(tile for tile in cover(plan, resumed) if tile.done < plan.rounds)
    # A thread for each core or device, since one XLA call does not use several cores well.
    threads = max(len(devices_in_use()), 1 if plan.eager or plan.memories else executors.cores())
    build = functools.partial(_worker, plan._replace(jobs=[]))
    if executors.is_local(executor):  # kernels may fill the outcomes, if they also lay them out
        build = functools.partial(Worker, plan, None if resumed else outcomes)
    with contextlib.closing(executors.completed(executor, build, threads, waiting)) as ended:
        for before, future in ended:
            try:
                tile, recorded = future.result()
            except Exception as error:
                if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                waiting.extendleft(_halved(before, checkpoint))
                continue
            _gather(outcomes[tile.job], plan, tile, recorded)
            if checkpoint:
                checkpoint.save(plan, tile, recorded)
            if tile.done < plan.rounds:
                waiting.appendleft(tile)
            report(finished := finished + (tile.done - before.done) * tile.runs(plan))
    return outcomes


def _worker(plan: Plan) -> Worker:
    return Worker(plan._replace(jobs=plan.rebuild()))
