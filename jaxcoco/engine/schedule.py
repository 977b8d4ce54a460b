"""Handing out tiles until every run has reached the horizon, and gathering what they recorded."""

import collections
import concurrent.futures as futures
import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcoco.engine import executors, tiles
from jaxcoco.engine.checkpoint import Checkpoint
from jaxcoco.engine.tiles import Plan, Position
from jaxcoco.engine.worker import Leg, Rows
from jaxcoco.errors import InputError


class Outcome:
    """One program's arrays, which end with the axes (cell, seed). Rows also lead with the round."""

    def __init__(self, plan: Plan, cells: int) -> None:
        self.plan, self.shape = plan, (cells, plan.seeds)
        self.rows: Rows = {}
        self.run: Rows = {}

    def add(self, leg: Leg) -> None:
        end = np.searchsorted(self.plan.record, leg.position.done, side="right")
        for name, rows in leg.rows.items():
            whole = self._whole(self.rows, name, rows, (len(self.plan.record), *rows.shape[1:-2]))
            self._fill(whole[end - len(rows) : end], rows, leg.position.tile)
        if leg.position.done == self.plan.rounds:
            for name, leaf in leg.position.run.items():
                whole = self._whole(self.run, name, leaf, leaf.shape[:-3])
                self._fill(whole, leaf[..., 0, :, :], leg.position.tile)

    def _whole(self, arrays: Rows, name: str, like: np.ndarray, leading: tuple) -> np.ndarray:
        if name not in arrays:
            arrays[name] = np.empty(leading + self.shape, like.dtype)
        return arrays[name]

    @staticmethod
    def _fill(whole: np.ndarray, part: np.ndarray, tile: tiles.Tile) -> None:
        target = whole[..., tile.span[0], tile.span[1]]
        target[...] = part[..., : target.shape[-2], : target.shape[-1]]


def _is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)


def _halved(position: Position, checkpoint: Checkpoint | None) -> list[Position]:
    if position.tile.cells * position.tile.seeds == 1:
        raise InputError(
            "one run does not fit in the device's memory: shrink the data or the decision"
        )
    halves = tiles.halves(position.tile)
    if checkpoint:
        checkpoint.split(position.tile, halves)
    return [
        position._replace(
            tile=tile, run=position.run and {name: leaf[cut] for name, leaf in position.run.items()}
        )
        for tile, cut in halves
    ]


def run(
    plan: Plan, executor: Any, checkpoint: Checkpoint | None, report: Callable[[int], None]
) -> list[Outcome]:
    """Run the plan. `report` is told the rounds finished so far, summed over runs."""
    outcomes = [Outcome(plan, program.cells) for program in plan.programs]
    resumed, finished = [], 0
    for leg in checkpoint.resume(plan) if checkpoint else ():
        outcomes[leg.position.tile.program].add(leg)
        resumed.append(leg.position)
        finished += leg.position.done * leg.position.tile.runs(plan)
    report(finished)

    running: dict[futures.Future, Position] = {}
    with contextlib.ExitStack() as stack:
        venue = stack.enter_context(contextlib.closing(executors.venue(plan, executor)))
        stack.callback(lambda: [future.cancel() for future in running])
        waiting = collections.deque(
            p for p in tiles.cover(plan, venue.hardware, resumed) if p.done < plan.rounds
        )
        while waiting or running:
            # Twice the slots, so that no worker waits for this thread and the last tiles share out.
            for _ in range(min(len(waiting), 2 * venue.slots - len(running))):
                position = waiting.popleft()
                running[venue.submit(position)] = position
            futures.wait(running, timeout=0.2, return_when=futures.FIRST_COMPLETED)
            for future in [future for future in running if future.done()]:
                position = running.pop(future)
                try:
                    leg = future.result()
                except Exception as error:
                    if _is_out_of_memory(error):
                        waiting.extendleft(_halved(position, checkpoint))
                    elif venue.should_retry(position, error):
                        waiting.appendleft(position)
                    else:
                        raise
                    continue
                outcomes[position.tile.program].add(leg)
                if checkpoint:
                    checkpoint.save(plan, leg)
                if leg.position.done < plan.rounds:
                    waiting.appendleft(leg.position)
                finished += (leg.position.done - position.done) * position.tile.runs(plan)
                report(finished)
    return outcomes
