"""The best point for a run's own data, or for each of its rounds. It is known only afterwards."""

import functools
import operator
from typing import NamedTuple

import jax
import numpy as np

from jaxcoco._tracing.cache import Memo
from jaxcoco._tracing.fingerprint import digest
from jaxcoco._util.trees import Tree
from jaxcoco.checks.integers import parts_read
from jaxcoco.comparator import best_point, correction, programs
from jaxcoco.comparator.fresh_draws import FreshDraws
from jaxcoco.comparator.oracles import Oracle, draw_rows
from jaxcoco.comparator.programs import Comparator, Limits
from jaxcoco.comparator.warm_start import Pilot, pilot_at
from jaxcoco.core.model import CONSTRAINT, LOSS, Model
from jaxcoco.problem import Problem

PILOT_ROWS = 4096
STATUSES = ("optimal", "relaxed", "inaccurate", "failed", "infeasible")  # from best to worst
Solved = dict[str, np.ndarray]  # the fields of Comparator and "loss", with a row for each solve


class Batch(NamedTuple):
    """Solves that are handed out and saved together: whole runs, or some rounds of one run."""

    cell: int  # of the sweeps in `params`
    seeds: range
    rounds: range | None  # counted from 0
    paths: np.ndarray | None  # the decisions by (seed, round), for an adversary that reacts

    @property
    def place(self) -> tuple:
        return self[:3]

    @property
    def solves(self) -> int:
        return len(self.rounds or self.seeds)


def fresh_draws_for(problem: Problem, model: Model, rounds: int, seeds: int) -> int:
    """How many correct a sampled constraint that all solves share; 0 if its sample is enough."""
    shared = not best_point.takes_own_constraint(problem, model)
    if not shared or CONSTRAINT not in best_point.sampled_roles(problem, model, rounds):
        return 0
    # Four times as many as for a shared x*, since these points go on to fit the draws' noise.
    wanted, size = 4 * seeds * rounds, model.data_size + model.decision_size
    enough = wanted <= min(correction.MANY_ROWS, correction.FEW_NUMBERS // size)
    if enough and "state" not in model.uses[CONSTRAINT]:
        return 0
    return correction.sizes_for(model, rounds, 4 * seeds).value_draws


def as_arrays(found: list[tuple], constraints: int) -> Solved:
    """From pairs of a Comparator and its losses."""
    comparators, losses = zip(*found, strict=True)
    rows = [a._replace(multiplier=np.broadcast_to(a.multiplier, constraints)) for a in comparators]
    columns = zip(Comparator._fields[:-1], zip(*rows, strict=True), strict=False)
    return {name: np.array(values) for name, values in columns} | {"loss": np.array(losses)}


class OwnPoints:
    """The solves of one cell. Each depends on its own data alone, and not on their order."""

    def __init__(
        self, problem: Problem, model: Model, root: np.ndarray, record: np.ndarray, draws: int
    ) -> None:
        self.problem, self.model, self.root, self.record = problem, model, root, record
        self.oracle, self.rows_met = Oracle(problem, model), Memo()
        self.draws = draws
        self.limits: Limits | None = None
        self.pilot: Pilot | None = None
        self.infeasible: Comparator | None = None
        fixed = not model.uses[CONSTRAINT] and not problem.expected_constraint
        sample = best_point.sampler(problem, model, int(record[-1]))
        if fixed or not best_point.takes_own_constraint(problem, model):
            self.limits = best_point.expected_limits(problem, model, self.oracle, sample)
        if self.limits or problem.comparator_kind == "dynamic" or problem.setting == "stochastic":
            self._solve_pilot(sample(LOSS)[0])

    def _solve_pilot(self, rows: Tree) -> None:
        """A solve on data of no run, which tells all the others where to start."""
        oracle, count = self.oracle, len(rows[1])
        kept = np.random.default_rng(0).permutation(count)[:PILOT_ROWS]
        rows = jax.device_put(jax.tree.map(lambda leaf: leaf[kept], jax.device_get(rows)))
        star = programs.on_average(oracle, rows, limits := self._limits_of(rows))
        if star.exists:
            program = oracle.program(rows, programs.both_sides(oracle, limits.mean))
            self.pilot = pilot_at(program, star.x, oracle.start)
        if self.limits and star.status == "infeasible":
            self.infeasible = star
        if limits.error and star.status == "optimal":  # else each solve would read a million rows
            noise = limits.error(star.x)
            self.limits = limits._replace(error=lambda x: noise)
        if limits.error and star.exists and self.draws:
            x = correction.off_kinks(program, oracle.start, star.x, self.model.dtype)
            fresh = FreshDraws(self.model, (CONSTRAINT,), int(self.record[-1]))
            means = fresh.means(x, self.draws, 1, slopes=True)
            self.limits = correction.shifted(limits, x, means)

    def solve(self, batch: Batch) -> Solved:
        found: list[tuple] = []
        for i, seed in enumerate(batch.seeds):
            path = None if batch.paths is None else batch.paths[i]
            data = draw_rows(self.model, self.root, seed, np.arange(self.record[-1]) + 1, path)
            found += self._rounds(data, batch.rounds) if batch.rounds else [self._run(data)]
        return as_arrays(found, self.model.constraints)

    def _limits_of(self, data: Tree) -> Limits:
        if self.limits:
            return self.limits
        question = "expected constraint" if self.problem.expected_constraint else "mean constraint"
        return Limits(self.oracle.function(question, data), None, "the run's own rounds")

    def _limits_in(self, row: Tree) -> Limits:
        return Limits(self.oracle.function("mean constraint", row), None, "each round's own")

    def _best(self, rows: Tree, limits: Limits) -> Comparator:
        return self.infeasible or programs.on_average(self.oracle, rows, limits, self.pilot)

    def _run(self, data: Tree) -> tuple[Comparator, np.ndarray]:
        """Its x*, and Σ f(x*) at the recorded rounds."""
        placed = jax.device_put(data)
        if self.problem.setting == "adversarial" and not self.limits:
            star = programs.in_every_round(self.oracle, data)
        else:
            star = self._best(placed, self._limits_of(placed))
        return star, self.oracle.by_row("f", placed, star.x).cumsum()[self.record - 1]

    def _rounds(self, data: Tree, rounds: range) -> list[tuple[Comparator, float]]:
        """Each round's x* and its loss there. Data that recurs is solved for once."""
        adversarial = self.problem.setting == "adversarial" and not self.limits
        on_average = None if adversarial else self._limits_of(jax.device_put(data))
        met = self.rows_met if adversarial or self.limits else Memo()

        def best(row: Tree) -> tuple[Comparator, float]:
            row = jax.device_put(row)
            star = self._best(row, on_average or self._limits_in(row))
            return star, self.oracle.by_row("f", row, star.x).item()

        found = []
        for t in rounds:
            row = jax.tree.map(operator.itemgetter(slice(t, t + 1)), data)
            read = parts_read(self.model, row[0], [LOSS, *[CONSTRAINT] * adversarial])
            found.append(met.get(digest(read), functools.partial(best, row)))
        return found


def by_run(solved: Solved) -> list[tuple[Comparator, np.ndarray]]:
    """Each run's x*, and Σ f(x*) at the recorded rounds."""
    comparators = map(Comparator, *(solved[name] for name in Comparator._fields[:-1]))
    return list(zip(comparators, solved["loss"], strict=True))


def as_path(solved: Solved, record: np.ndarray) -> tuple[Comparator, np.ndarray]:
    """The same for one run's rounds: a comparator that is as good as the worst of them."""
    ranks = [STATUSES.index(status) for status in solved["status"]]
    status, message = (str(solved[name][np.argmax(ranks)]) for name in ("status", "message"))
    if status != "optimal":
        first, count = np.argmax(ranks) + 1, ranks.count(max(ranks))
        message = f"in {count:,} of {len(ranks):,} rounds, first in round {first:,}: {message}"
    x = solved["x"]
    worst = {name: np.fmax.reduce(solved[name]) for name in ("residual", "gap", "error")}
    length = np.linalg.norm(np.diff(x, axis=0, prepend=x[:1]), axis=1).cumsum()
    star = Comparator(
        x[record - 1],
        status,
        message,
        **worst,
        loss_error=solved["loss_error"].mean(),
        path_length=length[record - 1],
    )
    return star, solved["loss"].cumsum()[record - 1]
