"""The workloads of the speed benchmark. All run PrimalDual(delta=...)."""

from typing import NamedTuple

import jax
import numpy as np

import jaxcoco as coco

KNAPSACK, PORTFOLIO, NEYMAN_PEARSON = range(3)


class Workload(NamedTuple):
    name: str
    kind: int
    problem: coco.Problem
    deltas: np.ndarray
    seeds: int
    rounds: int

    @property
    def total(self):
        return len(self.deltas) * self.seeds * self.rounds

    def flat(self, dtype):
        """The problem as plain arrays, for the peers that do not use JAX.

        The numbers are D, L, G, the limit, and what the kind needs besides.
        """
        p, none = self.problem, np.zeros((1, 1))
        start = np.hstack(jax.tree.leaves(p.first_decision))
        if self.kind == KNAPSACK:
            tables, more = (none, none), [len(start) / 4, 0, 0]
        elif self.kind == PORTFOLIO:
            tables = p.stream.data[1], p.stream.data[0][:, None]
            more = [p.params["limit"], p.params["tail"], p.domain.parts["threshold"].lower]
        else:
            tables, more = (
                (p.stream.first.data[0], p.stream.second.data[0]),
                [p.params["limit"], p.domain.radius, 0],
            )
        numbers = [
            p.domain.diameter,
            max(p.loss_lipschitz, p.constraint_lipschitz),
            p.constraint_bound,
            *more,
        ]
        return [np.ascontiguousarray(a, dtype) for a in (self.deltas, start, *tables, numbers)]


def workloads():
    rng, one, knapsack = np.random.default_rng(0), np.array([0.05]), coco.catalog.knapsack
    returns = rng.normal(4e-4, 0.015, (5000, 20)) + rng.normal(0, 0.01, (5000, 1))
    return [
        Workload("example, 8 δ", KNAPSACK, knapsack(), np.geomspace(0.1, 1e-4, 8), 2048, 1000),
        Workload("example, 1 δ", KNAPSACK, knapsack(), one, 2048, 1000),
        Workload(
            "portfolio",
            PORTFOLIO,
            coco.catalog.portfolio(np.cumprod(1 + returns, axis=0)),
            one,
            2048,
            1000,
        ),
        Workload(
            "neyman-pearson", NEYMAN_PEARSON, coco.catalog.neyman_pearson(), one, 1024, 10_000
        ),
        Workload("d = 1,000", KNAPSACK, knapsack(1000), one, 64, 2000),
        Workload("1 seed", KNAPSACK, knapsack(), one, 1, 10**7),
    ]
