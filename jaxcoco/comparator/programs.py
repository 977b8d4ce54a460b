"""The convex programs whose answer is x*, over a fixed set of rows."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoco._util.trees import Tree
from jaxcoco.comparator import solver
from jaxcoco.comparator.cuts import FEASIBLE
from jaxcoco.comparator.local_solvers import Program, Tangents
from jaxcoco.comparator.oracles import Oracle
from jaxcoco.comparator.warm_start import Pilot, refined

STANDARD_ERRORS = 4  # how far sampling error may excuse a violated sample average


class Comparator(NamedTuple):
    x: np.ndarray
    status: str  # given, optimal, relaxed, inaccurate, infeasible, failed or skipped
    message: str
    residual: float = np.nan  # the largest constraint at x
    gap: float = np.nan  # a bound on how much better the optimum's loss is, in a round
    error: float = 0.0  # the standard error of the constraint at x, if it is sampled
    multiplier: Any = np.nan  # λ* for each constraint
    loss_error: float = 0.0  # how far sampling may have moved its loss in a round: a standard error
    path_length: np.ndarray | None = None  # a dynamic one's, by recorded round, as its x is

    @property
    def exists(self) -> bool:
        return self.status in ("given", "optimal", "relaxed", "inaccurate")


class Limits(NamedTuple):
    """The constraint that x* must meet on average."""

    mean: Callable[[np.ndarray], Tangents]
    error: Callable | None  # its standard error, if it is sampled
    source: str


def both_sides(
    oracle: Oracle, constraints: Callable[[np.ndarray], Tangents]
) -> Callable[[np.ndarray], Tangents]:
    """Each equality as two inequalities."""
    if not oracle.equalities:
        return constraints
    return lambda x: tuple(
        np.concatenate([part, -part[oracle.equalities]]) for part in constraints(x)
    )  # type: ignore[return-value]


def on_average(
    oracle: Oracle, losses: Tree, limits: Limits, pilot: Pilot | None = None
) -> Comparator:
    """The point of least mean loss over these rows."""
    program = oracle.program(losses, both_sides(oracle, limits.mean))
    return solved(oracle, program, limits, pilot and refined(program, pilot))[0]


def solved(
    oracle: Oracle, program: Program, limits: Limits, solution: solver.Solution | None = None
) -> tuple[Comparator, np.ndarray]:
    """A program whose constraints are both sides of `limits`, if it has no `solution` yet.

    It also gives the solver's multipliers, which are finite even where no true ones exist.
    """
    _, error, source = limits
    solution = solution or solver.minimize(program, oracle.start)
    message = f"the constraint is {source}"
    if solution.status == "infeasible" and error:
        nearest = solver.least_violating(program, oracle.start)
        excess = program.constraints(nearest)[0]
        noise = np.concatenate([error(nearest), error(nearest)[oracle.equalities]])
        if (excess <= STANDARD_ERRORS * noise).all():
            slack = np.maximum(excess + noise / 100, 0)

            def loosened(x: np.ndarray) -> Tangents:
                values, gradients = program.constraints(x)
                return values - slack, gradients

            solution = solver.minimize(program._replace(constraints=loosened), nearest)
            solution = solution._replace(status=solution.status.replace("optimal", "relaxed"))
            message = (
                f"no point satisfies {source}, so it was relaxed by {slack.max():.2g}, within "
                f"its sampling error (standard error {noise.max():.2g})"
            )
    values = program.constraints(solution.x)[0]
    found, count = _report(solution, message, values.max()), len(values) - len(oracle.equalities)
    both = np.broadcast_to(solution.multipliers, values.shape)
    weights = both[:count].copy()
    weights[oracle.equalities] -= both[count:]
    if found.exists and found.status != "relaxed" and not solution.unbounded:
        found = found._replace(multiplier=weights)
    weights = np.nan_to_num(weights)
    if found.exists and error:
        noise = error(found.x)
        found = found._replace(error=noise.max(), loss_error=np.abs(weights) @ noise)
    return found, weights


def in_every_round(oracle: Oracle, data: Tree) -> Comparator:
    """Solve with a few rounds' constraints, add those that the answer breaks most, and repeat."""
    placed, batches, x = jax.device_put(data), list[Callable](), oracle.start
    count = min(len(data[1]), 16 + 2 * len(x))

    def constraints(x: np.ndarray) -> Tangents:
        values, gradients = zip(*(batch(x) for batch in batches), strict=True)
        return np.concatenate(values), np.concatenate(gradients)

    worst, chosen = oracle.by_row("g", placed, x).max(axis=1), np.zeros(len(data[1]), bool)
    if not np.isfinite(worst).all():
        return _report(solver.Solution(x, "failed", np.inf), "", np.nan)
    at_center = np.abs(worst).max()
    for _ in range(100):
        rows = np.argpartition(np.where(chosen, np.inf, -worst), count - 1)[:count]
        chosen[rows] = True
        batch = jax.tree.map(operator.itemgetter(rows), data)
        batches.append(oracle.function("constraint by row", jax.device_put(batch)))
        solution = solver.minimize(oracle.program(placed, constraints), oracle.start)
        worst = oracle.by_row("g", placed, solution.x).max(axis=1)
        # In a wide domain, a constraint is far larger at the centre than near the answer.
        terms = np.abs(constraints(solution.x)[1]) @ np.abs(solution.x)
        tolerance = FEASIBLE * min(at_center, np.abs(worst).max() + 100 * terms.max())
        if (
            solution.status in ("infeasible", "failed")
            or worst.max() <= max(worst[chosen].max(), 0) + tolerance
        ):
            return _report(solution, "the constraint holds in every round", worst.max())
    return _report(solution._replace(status="failed"), "", worst.max())


def _report(solution: solver.Solution, message: str, residual: Any) -> Comparator:
    if solution.status == "infeasible":
        return Comparator(solution.x * np.nan, "infeasible", "no point of the domain is feasible")
    if solution.status == "failed":
        cause = (
            "the solver did not converge; the functions may not be convex and finite on the domain"
        )
        return Comparator(solution.x * np.nan, "failed", cause, gap=solution.gap)
    if solution.status == "inaccurate":
        message = f"its loss may be up to {solution.gap:.2g} a round above the optimum; {message}"
    return Comparator(solution.x, solution.status, message, float(residual), solution.gap)
