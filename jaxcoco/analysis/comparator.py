"""The fixed point x* that regret is measured against."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoco import precision, streams, trees
from jaxcoco.analysis import solver
from jaxcoco.analysis.local_solvers import Program, Rows
from jaxcoco.analysis.oracles import Oracle, draw_rows
from jaxcoco.engine import draws
from jaxcoco.engine.tracing import Traits
from jaxcoco.errors import InputError
from jaxcoco.problem import Problem, blame
from jaxcoco.trees import Tree

MOST_DRAWS, SAMPLE_NUMBERS = 2**20, 2**23  # the size of a sample average
HINDSIGHT_NUMBERS = 2**27  # the data of one run that is held for a solve in hindsight
MOST_DIMENSIONS = 5000
STANDARD_ERRORS = 4  # how far sampling error may excuse a violated sample average


class Comparator(NamedTuple):
    x: np.ndarray
    status: str  # given, optimal, relaxed, inaccurate, infeasible, failed or skipped
    message: str
    residual: float = np.nan  # the largest constraint at x
    gap: float = np.nan  # a bound on how much better the optimum's loss is, in a round
    error: float = 0.0  # the standard error of the constraint at x, if it is sampled

    @property
    def exists(self) -> bool:
        return self.status in ("given", "optimal", "relaxed", "inaccurate")


def missing(problem: Problem, status: str, message: str) -> Comparator:
    return Comparator(trees.flatten(problem.first_decision) * np.nan, status, message)


def is_per_run(problem: Problem, traits: Traits) -> bool:
    """Whether each run has its own x*, which can only be found afterwards."""
    differ = traits.data_uses.decision or (
        problem.setting == "adversarial" and traits.data_uses.key
    )
    return problem.comparator is None and differ


def obstacle(problem: Problem, traits: Traits, rounds: int) -> Comparator | None:
    """Why no solve is tried, if none is."""
    size, advice = trees.flatten(problem.first_decision).size, "pass comparator= to have regret"
    if problem.comparator is False:
        return missing(problem, "skipped", "comparator=False")
    if problem.comparator is not None:
        return None
    if size > MOST_DIMENSIONS:
        return missing(
            problem,
            "failed",
            f"the solver takes up to {MOST_DIMENSIONS:,} dimensions, not {size:,}; {advice}",
        )
    hindsight = problem.setting == "adversarial" or traits.data_uses.decision
    if (
        hindsight
        and any(traits.data_uses)
        and rounds * (traits.data_size + size) > HINDSIGHT_NUMBERS
    ):
        return missing(
            problem, "failed", f"{rounds:,} rounds are too many to solve in hindsight; {advice}"
        )
    return None


def given_point(problem: Problem) -> np.ndarray | None:
    point = problem.comparator
    if callable(point):
        with blame("comparator", point.func), precision.using(float):
            point = problem.domain.point("its value", point(trees.cast(problem.params, float)))
        problem.require_inside("comparator", point)
    return None if point is None else trees.flatten(point)


def before_run(
    problem: Problem, traits: Traits, rounds: int, dtype: np.dtype, given: np.ndarray | None
) -> Comparator:
    """The x* that all runs share. The problem has no sweeps."""
    if given is not None and (problem.setting == "adversarial" or traits.constraint_uses.decision):
        return Comparator(given, "given", "given")  # the runs themselves measure its residual
    try:
        with precision.using(float):
            oracle = Oracle(problem, traits)
            if problem.setting == "adversarial":
                return in_hindsight(problem, oracle, _whole_run(problem, traits, rounds))
            sample = functools.cache(lambda reads: _sample(problem, traits, reads, rounds, dtype))
            mean, error, source = _mean_constraint(
                problem, oracle, lambda: sample(traits.constraint_reads)
            )
            if given is None:
                return _on_average(oracle, sample(traits.loss_reads)[0], mean, error, source)
            residual, noise = (
                _both_sides(oracle, mean)(given)[0].max(),
                error(given).max() if error else 0,
            )
            return Comparator(
                given, "given", f"given; its residual is from {source}", residual, np.nan, noise
            )
    except InputError as failure:
        if given is not None:
            return Comparator(given, "given", "given")
        return missing(problem, "failed", f"the solver works in float64, where {failure}")


def in_hindsight(problem: Problem, oracle: Oracle, data: Tree) -> Comparator:
    """The best point for one run's own data."""
    if problem.setting == "adversarial":
        return _every_round(oracle, data)
    question = "expected constraint" if problem.expected_constraint else "mean constraint"
    return _on_average(
        oracle,
        jax.device_put(data),
        oracle.function(question, jax.device_put(data)),
        None,
        "the run's own rounds",
    )


def _whole_run(problem: Problem, traits: Traits, rounds: int) -> Tree:
    ts = np.arange(1, (rounds if traits.data_uses.t else 1) + 1)
    return draw_rows(problem, traits, np.dtype(float), np.zeros(2, np.uint32), 0, ts)


def _sample(
    problem: Problem, traits: Traits, reads: tuple[bool, ...], rounds: int, dtype: np.dtype
) -> tuple[Tree, bool]:
    """Rows whose average stands for the horizon's expectation, and whether it is exact."""
    root, read = (
        np.zeros(2, np.uint32),
        streams.parts(problem.stream, jax.tree.unflatten(jax.tree.structure(traits.data), reads)),
    )
    if len(read) == 1 and isinstance(read[0], streams.Bootstrap):
        problem, ts = (
            trees.unchecked(problem, stream=streams.in_order(problem.stream)),
            np.arange(1, read[0].rows + 1),
        )
        return jax.device_put(
            draw_rows(
                problem,
                traits._replace(identity=f"{traits.identity} in order"),
                np.dtype(float),
                root,
                0,
                ts,
            )
        ), True
    uses = traits.uses(reads)
    size = traits.data_size + trees.flatten(problem.first_decision).size
    horizon, count = rounds if uses.t else 1, int(np.clip(SAMPLE_NUMBERS // size, 1024, MOST_DRAWS))
    if not uses.key and horizon * traits.data_size <= HINDSIGHT_NUMBERS:
        return jax.device_put(
            draw_rows(problem, traits, np.dtype(float), root, 0, np.arange(1, horizon + 1))
        ), True
    if horizon <= count:  # each round equally often
        index = np.arange(count // horizon * horizon)
        ts = index % horizon + 1
    else:  # one round from each of `count` equal spans
        index = np.arange(count)
        ts = np.floor((index + np.random.default_rng(0).random(count)) * horizon / count) + 1
    return jax.device_put(
        draw_rows(problem, traits, dtype, root, draws.COMPARATOR_SEED + index, ts)
    ), False


def _mean_constraint(
    problem: Problem, oracle: Oracle, sample: Callable
) -> tuple[Callable, Callable | None, str]:
    """E g as a function, its standard error as another if it has one, and where it comes from."""
    if problem.expected_constraint:
        return (oracle.function("expected constraint", None), None, "expected_constraint")
    data, exact = sample()
    count, mean = len(data[1]), oracle.function("mean constraint", data)
    if exact:
        return mean, None, f"the exact average of {count:,} rows"
    return (
        mean,
        lambda x: oracle.by_row("g", data, x).std(axis=0) / count**0.5,
        f"the average of {count:,} independent draws",
    )


def _both_sides(
    oracle: Oracle, constraints: Callable[[np.ndarray], Rows]
) -> Callable[[np.ndarray], Rows]:
    """Each equality as two inequalities."""
    return lambda x: tuple(
        np.concatenate([part, -part[oracle.equalities]]) for part in constraints(x)
    )  # type: ignore[return-value]


def _on_average(
    oracle: Oracle, losses: Tree, mean: Callable, error: Callable | None, source: str
) -> Comparator:
    program = oracle.program(losses, _both_sides(oracle, mean))
    solution, message = solver.minimize(program, oracle.start), f"the constraint is {source}"
    if solution.status == "infeasible" and error:
        nearest = _least_violating(program, oracle.start)
        excess = program.constraints(nearest)[0]
        noise = np.concatenate([error(nearest), error(nearest)[oracle.equalities]])
        if (excess <= STANDARD_ERRORS * noise).all():
            slack = np.maximum(excess + noise / 100, 0)

            def loosened(x: np.ndarray) -> Rows:
                values, gradients = program.constraints(x)
                return values - slack, gradients

            solution = solver.minimize(program._replace(constraints=loosened), nearest)
            solution = solution._replace(status=solution.status.replace("optimal", "relaxed"))
            message = (
                f"no point satisfies {source}, so it was relaxed by {slack.max():.2g}, within "
                f"its sampling error (standard error {noise.max():.2g})"
            )
    found = _report(solution, message, program.constraints(solution.x)[0].max())
    return found._replace(error=error(found.x).max()) if error and found.exists else found


def _least_violating(program: Program, start: np.ndarray) -> np.ndarray:
    def worst(x: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = program.constraints(x)
        return values.max(), gradients[values.argmax()]

    free = program._replace(
        objective=worst, constraints=lambda x: (np.empty(0), np.empty((0, len(x))))
    )
    return solver.minimize(free, start).x


def _every_round(oracle: Oracle, data: Tree) -> Comparator:
    """Solve with a few rounds' constraints, add those that the answer breaks most, and repeat."""
    placed, batches, x = jax.device_put(data), list[Callable](), oracle.start
    count = min(len(data[1]), 16 + 2 * len(x))

    def constraints(x: np.ndarray) -> Rows:
        values, gradients = zip(*(batch(x) for batch in batches), strict=True)
        return np.concatenate(values), np.concatenate(gradients)

    worst, chosen = oracle.by_row("g", placed, x).max(axis=1), np.zeros(len(data[1]), bool)
    if not np.isfinite(worst).all():
        return _report(solver.Solution(x, "failed", np.inf), "", np.nan)
    tolerance = solver.FEASIBLE * np.abs(worst).max()
    for _ in range(100):
        rows = np.argpartition(np.where(chosen, np.inf, -worst), count - 1)[:count]
        chosen[rows] = True
        batch = jax.tree.map(operator.itemgetter(rows), data)
        batches.append(oracle.function("constraint by row", jax.device_put(batch)))
        solution = solver.minimize(oracle.program(placed, constraints), oracle.start)
        worst = oracle.by_row("g", placed, solution.x).max(axis=1)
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
