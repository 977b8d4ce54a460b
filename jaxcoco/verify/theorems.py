"""Testing the theorems by Monte Carlo, on problems whose constants and comparators are exact."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxcoco import catalog
from jaxcoco.algorithms.allocation.dual_mirror_descent import DualMirrorDescent
from jaxcoco.algorithms.guarded import Guarded
from jaxcoco.algorithms.primal_dual import PrimalDual
from jaxcoco.algorithms.scale_free import ScaleFree
from jaxcoco.allocation import Allocation
from jaxcoco.checks.breaches import BROKEN
from jaxcoco.errors import notes_kept_quiet
from jaxcoco.problem import Problem
from jaxcoco.results import summary
from jaxcoco.results.cells import cells_of
from jaxcoco.search.report import stated_guarantee
from jaxcoco.simulation.simulate import simulate
from jaxcoco.streams import Sampled
from jaxcoco.verify import strays, tight

CONFIDENCE = 0.999  # a claim fails only on evidence this strong
DELTA = 0.1  # with 128 seeds, a check fails 99 times in 100 if bounds are crossed at 3δ
QUICK, FULL = {"rounds": 10**6, "seeds": 128}, {"rounds": 10**7, "seeds": 128}
ALLOCATING = {"rounds": 10**4, "seeds": 16}
# On the problems of `tight`, the least share of its bound that regret must reach: for ScaleFree,
# and for the theorems. A bound that is too loose then fails, like one that is too tight.
FLOORS = {
    "lure": (0.9, 0.62),
    "zigzag": (0, 0.33),
    "lure, 1 budget": (0.9, 0.55),
    "lure, 3 budgets": (0.8, 0.42),
}
EXACT = ("lure", "zigzag")  # nothing in them is random
Suite = list[tuple[str, Problem, dict[str, Any]]]


class Verdict(NamedTuple):
    claim: str
    problem: str
    metric: str
    statistic: str  # what `measured` is, over seeds
    measured: float
    bound: float
    trivial: float  # what any learner achieves: D·Lf·T for regret, G·T for violation
    passed: bool
    note: str = ""
    floor: float = np.nan  # the least share of the bound that must be reached


def suite(quick: bool) -> Suite:
    free = {"ScaleFree": ScaleFree(), "ScaleFree, δ": ScaleFree(delta=DELTA)}
    guarded = {"Guarded": Guarded(), "Guarded, δ": Guarded(delta=DELTA)}
    convex = {"Theorem 1": PrimalDual(), "Theorem 2": PrimalDual(delta=DELTA)} | free
    hard = {"Theorem 5": PrimalDual(hard=True), "ScaleFree, hard": ScaleFree(hard=True)}

    def strong(mu: float) -> dict[str, Any]:
        return {"Theorem 3": PrimalDual(mu=mu), "Theorem 4": PrimalDual(mu=mu, delta=DELTA)}

    def strong_hard(mu: float) -> dict[str, Any]:
        return {"Theorem 6": PrimalDual(hard=True, mu=mu)}

    def guarding(delta: float | None) -> dict[str, Any]:
        name = "Guarded, δ" if delta else "Guarded"
        return {f"{name}: {flaw}": Guarded(rule, delta) for flaw, rule in strays.RULES.items()}

    from_zero = catalog.scalar_budget().replace(start=0)  # where standing still costs regret
    essential: Suite = [
        ("no-multiplier", catalog.no_multiplier(), convex | guarded),
        ("scalar-budget, from 0", from_zero, guarding(None) | ({} if quick else guarding(DELTA))),
        ("strongly-convex", catalog.strongly_convex(), strong(1) if quick else strong(1) | free),
        ("adversary", catalog.adversary(), hard | strong_hard(1)),
        ("lure", tight.lure(), convex | hard),
        ("zigzag", tight.zigzag(), strong(10) | strong_hard(10)),
        ("lure, 3 budgets", tight.lure_with_budgets(3), convex),
    ]
    others: Suite = [
        ("scalar-budget", catalog.scalar_budget(), convex | guarded),
        ("slater-margin 0", catalog.slater_margin(0), convex | guarded),
        ("knapsack", catalog.knapsack(), convex | guarded),
        ("lure, 1 budget", tight.lure_with_budgets(1), convex),
    ]
    return essential if quick else essential + others


def allocations(rounds: int, seeds: int) -> Iterator[Verdict]:
    """The bound of dual mirror descent, which holds at the horizon, on two i.i.d. markets."""

    def requests(key: jax.Array, t: jax.Array) -> jax.Array:
        return jax.random.uniform(key, (3, 3))

    markets = {
        "a fifth of the requests": (lambda z: (z[0, 0], 1.0), rounds / 5),
        "3 options, 2 resources": (lambda z: (z[:, 0], z[:, 1:]), [rounds / 5, rounds / 4]),
    }
    for name, (options, budget) in markets.items():
        market = Allocation(options, Sampled(requests), budget, max_reward=1, max_cost=1)
        result = simulate(market, DualMirrorDescent(), rounds=rounds, seeds=seeds, record=[])
        (_, cell), claim = next(cells_of(result)), "DualMirrorDescent"
        statistic, measured, held = _judge(cell, "regret", bound := cell["regret_bound"].values)
        trivial = float(cell["optimum"].mean())  # the regret of taking nothing
        yield Verdict(claim, name, "regret", statistic, measured, bound[-1], trivial, held)


def _judge(cell: xr.Dataset, metric: str, bound: np.ndarray) -> tuple[str, float, bool]:
    values, holds = cell[metric].values.astype(float), cell["guarantee"].item()
    values, bound = values.reshape(*values.shape[:2], -1), bound[:, None]
    if holds == "always" or len(values) == 1:
        return "max", values[:, -1].max(), bool(np.all(values <= bound))
    if holds == "expectation":
        lows = np.apply_along_axis(lambda a: summary.mean_interval(a, CONFIDENCE)[1], 0, values)
        return "mean", values[:, -1].mean(axis=0).max(), bool(np.all(lows <= bound))
    delta = float(cell["guarantee_delta"])
    # The theorem allows one chance δ for both bounds; the blame goes to one that was crossed.
    too_often = summary.share_interval(summary.crossings(cell), CONFIDENCE)[1] > delta
    passed = not (too_often and np.any(values > bound))
    return f"q{100 * (1 - delta):g}", np.quantile(values[:, -1].max(axis=1), 1 - delta), passed


def _with_bounds(cell: xr.Dataset, problem: Problem, algorithm: Any) -> xr.Dataset:
    """The cell with the bounds that `simulate` withheld on seeing them broken."""
    if not cell["guarantee_note"].item().startswith(BROKEN):
        return cell
    claim: Any = stated_guarantee(algorithm, problem, cell)
    bounds = {
        "regret_bound": ("round", claim.regret),
        "violation_bound": ("round", claim.violation),
    }
    return cell.assign(bounds).assign(guarantee=claim.holds, guarantee_delta=claim.delta)


def verify(checks: Suite, rounds: int, seeds: int, progress: Any = None) -> Iterator[Verdict]:
    """Hold every claim against its bound at each recorded round."""
    for name, problem, claims in checks:
        T, runs = tight.HORIZON if name in FLOORS else rounds, 1 if name in EXACT else seeds
        with notes_kept_quiet():  # voided bounds fail below
            result = simulate(problem, claims, rounds=T, seeds=runs, progress=progress)
        for labels, cell in cells_of(result):
            algorithm = claims[claim := labels["algorithm"]]
            if (cell := _with_bounds(cell, problem, algorithm))["guarantee"] == "none":
                note = cell["guarantee_note"].item()
                yield Verdict(claim, name, "", "", np.nan, np.nan, np.nan, False, note)
                continue
            violation = "hard_violation" if cell["guarantee"] == "always" else "violation"
            floors = FLOORS.get(name, (np.nan, np.nan))[isinstance(algorithm, PrimalDual)], np.nan
            rates = problem.domain.diameter * problem.loss_lipschitz, problem.constraint_bound
            bounds = cell["regret_bound"].values, cell["violation_bound"].values
            checked = ("regret",) if name in EXACT else ("regret", violation)  # g < 0 everywhere
            for metric, bound, rate, floor in zip(checked, bounds, rates, floors, strict=False):
                statistic, measured, held = _judge(cell, metric, bound)
                note = f"below {floor:g} of the bound" * bool(measured < floor * bound[-1])
                figures = statistic, measured, bound[-1], rate * T
                yield Verdict(claim, name, metric, *figures, held and not note, note, floor)
