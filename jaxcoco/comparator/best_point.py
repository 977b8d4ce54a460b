"""The fixed point x* that regret is measured against."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoco import draws, paths, streams
from jaxcoco._common import precision, trees
from jaxcoco._common.trees import Tree
from jaxcoco.comparator import solver
from jaxcoco.comparator.cuts import FEASIBLE
from jaxcoco.comparator.local_solvers import Program, Tangents
from jaxcoco.comparator.oracles import Oracle, draw_rows, typical_rows
from jaxcoco.comparator.warm_start import Pilot, refined
from jaxcoco.errors import InputError
from jaxcoco.inspection.integers import parts_read
from jaxcoco.inspection.tracing import model_of
from jaxcoco.model import CONSTRAINT, LOSS, Model
from jaxcoco.problem import Problem, blame

MOST_DRAWS, SAMPLE_NUMBERS = 2**20, 2**23  # the size of a sample average
HINDSIGHT_NUMBERS = 2**27  # the data of one run that is held for a solve in hindsight
MOST_DIMENSIONS = 5000
MOST_SOLVES = 200_000  # for a dynamic comparator
ROOT = np.zeros(2, np.uint32)  # x* does not depend on the key of a study
STANDARD_ERRORS = 4  # how far sampling error may excuse a violated sample average
Sampler = Callable[[int], tuple[Tree, bool]]


class Comparator(NamedTuple):
    x: np.ndarray
    status: str  # given, optimal, relaxed, inaccurate, infeasible, failed or skipped
    message: str
    residual: float = np.nan  # the largest constraint at x
    gap: float = np.nan  # a bound on how much better the optimum's loss is, in a round
    error: float = 0.0  # the standard error of the constraint at x, if it is sampled
    path_length: np.ndarray | None = None  # a dynamic one's, by recorded round, as its x is

    @property
    def exists(self) -> bool:
        return self.status in ("given", "optimal", "relaxed", "inaccurate")


def missing(problem: Problem, status: str, message: str) -> Comparator:
    return Comparator(trees.flatten(problem.first_decision) * np.nan, status, message)


def not_in_float64(problem: Problem, failure: InputError) -> Comparator:
    return missing(problem, "failed", f"the solver works in float64, where {failure}")


class Limits(NamedTuple):
    """The constraint that x* must meet on average."""

    mean: Callable[[np.ndarray], Tangents]
    error: Callable | None  # its standard error, if it is sampled
    source: str


def parts_for(problem: Problem, model: Model, role: int) -> list[streams.Stream]:
    """The plain streams that the loss or the constraint reads."""
    return streams.parts(problem.stream, model.data[1].unflatten(model.reads[role]))


def _is_runs_own(problem: Problem, model: Model, role: int) -> bool:
    """Whether this function's data has no expectation that all runs share."""
    tables = any(map(streams.is_per_seed, parts_for(problem, model, role)))
    return tables or "decision" in model.uses[role]


def takes_own_constraint(problem: Problem, model: Model) -> bool:
    """Whether x* must meet the constraints that its run met, and not their expectation."""
    reacts = model.data_uses("decision") and not problem.comparator_kind
    return problem.setting == "adversarial" or reacts or _is_runs_own(problem, model, CONSTRAINT)


def is_per_run(problem: Problem, model: Model) -> bool:
    """Whether each run has its own x*, which can only be found afterwards."""
    if problem.comparator is not None and not problem.comparator_kind:
        return False
    own = takes_own_constraint(problem, model)
    realised = own or problem.comparator_kind or _is_runs_own(problem, model, LOSS)
    read = [LOSS] * bool(realised) + [CONSTRAINT] * own
    return any(model.uses[role] & {"key", "decision"} for role in read)


def regret_kind(problem: Problem, model: Model) -> str:
    """Which regret a result holds."""
    if problem.comparator is not None:
        return problem.comparator_kind or ("none" if problem.comparator is False else "given")
    return "pseudo" if "key" in model.uses[LOSS] and not is_per_run(problem, model) else "hindsight"


def check_effort(problem: Problem, model: Model, rounds: int, seeds: int, cells: int) -> None:
    """Refuse before any work a comparator that was asked for by name, and is out of reach."""
    if problem.comparator_kind and (found := obstacle(problem, model, rounds)):
        raise InputError(f'comparator="{problem.comparator_kind}" is out of reach: {found.message}')
    runs = cells * (seeds if is_per_run(problem, model) else 1)
    if problem.comparator_kind == "dynamic" and runs * rounds > MOST_SOLVES:
        raise InputError(
            f'comparator="dynamic" needs {runs * rounds:,} solves, one for each of {rounds:,} '
            f"rounds in {runs:,} runs with data of their own, and the limit is {MOST_SOLVES:,}: "
            "lower rounds or seeds"
        )


def obstacle(problem: Problem, model: Model, rounds: int) -> Comparator | None:
    """Why no solve is tried, if none is."""
    size = trees.count_entries(model.start)
    hindsight = problem.setting == "adversarial" or is_per_run(problem, model)
    hindsight |= bool(problem.comparator_kind)
    if problem.comparator is False:
        return missing(problem, "skipped", "comparator=False")
    if problem.comparator is not None and not problem.comparator_kind:
        return None
    if size > MOST_DIMENSIONS:
        reason = f"the solver takes up to {MOST_DIMENSIONS:,} dimensions, not {size:,}"
    elif hindsight and any(model.uses) and rounds * (model.data_size + size) > HINDSIGHT_NUMBERS:
        reason = f"{rounds:,} rounds are too many to solve in hindsight"
    else:
        return None
    return missing(problem, "failed", f"{reason}; pass a point as comparator= to have regret")


def given_point(problem: Problem) -> np.ndarray | None:
    point = None if problem.comparator_kind else problem.comparator
    if isinstance(point, jax.tree_util.Partial):
        with blame("comparator", point.func), precision.using(float):
            point = problem.domain.point("its value", point(trees.cast(problem.params, float)))
        problem.require_inside("comparator", point)
    return None if point is None else trees.flatten(point)


def before_run(problem: Problem, model: Model, rounds: int, given: np.ndarray | None) -> Comparator:
    """The x* that all runs share. The problem has no sweeps."""
    adversarial = problem.setting == "adversarial"
    if given is not None and (adversarial or "decision" in model.uses[CONSTRAINT]):
        return Comparator(given, "given", "given")  # the runs themselves measure its residual
    try:
        with precision.using(float):
            oracle = Oracle(problem, model)
            if adversarial:
                rows = _fixed_rows(problem, model, rounds if model.data_uses("t") else 1)
                return in_every_round(oracle, rows)
            sample = sampler(problem, model, rounds)
            mean, error, source = limits = expected_limits(problem, model, oracle, sample)
            if given is None:
                return on_average(oracle, sample(LOSS)[0], limits)
            residual = both_sides(oracle, mean)(given)[0].max()
            message = f"given; its residual is from {source}"
            noise = error(given).max() if error else 0
            return Comparator(given, "given", message, residual, np.nan, noise)
    except InputError as failure:
        if given is not None:
            return Comparator(given, "given", "given")
        return not_in_float64(problem, failure)


def sampler(problem: Problem, model: Model, rounds: int) -> Sampler:
    """`_stand_in` for the loss or the constraint, drawn once if they read the same data."""
    samples: dict[tuple, tuple] = {}

    def sample(role: int) -> tuple[Tree, bool]:
        if (reads := model.reads[role]) not in samples:
            samples[reads] = jax.device_put(_stand_in(problem, model, role, rounds))
        return samples[reads]

    return sample


def _fixed_rows(problem: Problem, model: Model, rounds: int) -> Tree:
    """The data that all runs meet, with float64's further digits if it is the same data there.

    It need not be, after a draw with a fixed key or a test such as sin(πt) > 0.
    """
    ts = np.arange(1, rounds + 1)
    wide = draw_rows(model_of(problem, float), ROOT, 0, ts)
    if streams.only_tables(problem.stream) or model.dtype == np.float64:
        return wide
    met = draw_rows(model, ROOT, 0, ts)
    read = [trees.without_keys(parts_read(model, rows[0])) for rows in (wide, met)]
    alike = map(functools.partial(np.allclose, rtol=1e-6, atol=0), *read)
    return wide if all(alike) else met


def _stand_in(problem: Problem, model: Model, role: int, rounds: int) -> tuple[Tree, bool]:
    """Rows whose average stands for the horizon's expectation, and whether it is exact."""
    read = parts_for(problem, model, role)
    if len(read) == 1 and isinstance(read[0], streams.Bootstrap):
        wide = model_of(problem, float)
        ordered = trees.unchecked(wide, stream=streams.in_order(wide.stream))
        return draw_rows(ordered, ROOT, 0, np.arange(1, read[0].rows + 1)), True
    horizon = rounds if "t" in model.uses[role] else 1
    if "key" not in model.uses[role] and horizon * model.data_size <= HINDSIGHT_NUMBERS:
        return _fixed_rows(problem, model, horizon), True
    size = model.data_size + trees.count_entries(model.start)
    count = int(np.clip(SAMPLE_NUMBERS // size, 1024, MOST_DRAWS))
    if "state" in model.uses[role]:
        return typical_rows(model, ROOT, draws.COMPARATOR_SEED, count, rounds), False
    if horizon <= count:  # each round equally often
        index = np.arange(count // horizon * horizon)
        ts = index % horizon + 1
    else:  # one round from each of `count` equal spans
        index = np.arange(count)
        ts = np.floor((index + np.random.default_rng(0).random(count)) * horizon / count) + 1
    return draw_rows(model, ROOT, draws.COMPARATOR_SEED + index, ts), False


def expected_limits(problem: Problem, model: Model, oracle: Oracle, sample: Sampler) -> Limits:
    if problem.expected_constraint:
        return Limits(oracle.function("expected constraint", None), None, "expected_constraint")
    data, exact = sample(CONSTRAINT)
    count, mean = len(data[1]), oracle.function("mean constraint", data)
    if exact:
        return Limits(mean, None, f"the exact average of {count:,} rows")
    groups, source = count, f"the average of {count:,} independent draws"
    if "state" in model.uses[CONSTRAINT]:
        groups = paths.PATHS
        source = f"the average of {count:,} rounds along {groups} independent paths"

    def error(x: np.ndarray) -> np.ndarray:
        means = oracle.by_row("g", data, x).reshape(count // groups, groups, -1).mean(axis=0)
        return means.std(axis=0) / groups**0.5

    return Limits(mean, error, source)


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
    mean, error, source = limits
    program = oracle.program(losses, both_sides(oracle, mean))
    solution = (pilot and refined(program, pilot)) or solver.minimize(program, oracle.start)
    message = f"the constraint is {source}"
    if solution.status == "infeasible" and error:
        nearest = _least_violating(program, oracle.start)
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
        # A steep constraint is far larger at the centre than near the answer.
        slopes = np.abs(constraints(solution.x)[1]) @ (oracle.upper - oracle.lower)
        tolerance = FEASIBLE * min(at_center, np.abs(worst).max() + slopes.max())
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
