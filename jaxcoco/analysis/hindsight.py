"""Regret against each run's own best point, which is known only after the run."""

from collections.abc import Callable

import numpy as np

from jaxcoco import precision
from jaxcoco.analysis import comparator
from jaxcoco.analysis.comparator import Comparator
from jaxcoco.analysis.oracles import Oracle, draw_rows
from jaxcoco.engine.tracing import Traits
from jaxcoco.problem import Problem


def solve_runs(
    problem: Problem,
    traits: Traits,
    dtype: np.dtype,
    root: np.ndarray,
    seeds: int,
    record: np.ndarray,
    played: np.ndarray | None,
    tick: Callable[[], None],
) -> tuple[list[Comparator], np.ndarray]:
    """Each seed's x*, and Σ f(x*) with the axes (round, seed).

    `played` has the axes (round, coordinate, seed), for an adversary that reacts to it.
    """
    found, losses, ts = [], np.full((len(record), seeds), np.nan), np.arange(1, record[-1] + 1)
    with precision.using(float):
        oracle = Oracle(problem, traits)
        for seed in range(seeds):
            data = draw_rows(
                problem,
                traits,
                dtype,
                root,
                seed,
                ts,
                None if played is None else played[..., seed],
            )
            found.append(comparator.in_hindsight(problem, oracle, data))
            losses[:, seed] = oracle.by_row("f", data, found[-1].x).cumsum()[record - 1]
            tick()
    return found, losses
