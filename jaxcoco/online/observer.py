"""How a `Learner` takes in rounds: one at a time or in batches, whole or not at all."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxcoco import draws
from jaxcoco._tracing import cache
from jaxcoco._tracing.fingerprint import Code
from jaxcoco._util import models, precision, trees, validate
from jaxcoco._util.trees import Tree
from jaxcoco.algorithms.proximal.step import step_errors
from jaxcoco.checks import contracts, debug_nans, integers, probes, projections, tracing
from jaxcoco.core.algorithm import Algorithm
from jaxcoco.core.model import Model, context_of
from jaxcoco.core.round import Job
from jaxcoco.errors import CocoWarning, InputError
from jaxcoco.online import batches, live_params, rounds
from jaxcoco.problem import CONSTANTS, MOST_ROUNDS, Problem, check_rounds
from jaxcoco.results import notes

TOTALS = ("loss", "violation", "hard_violation")


class Traced(NamedTuple):
    """The problem and the rule, for one shape of data."""

    job: Job
    model: Model
    held: int  # the largest integer that the functions or their params hold, in float32
    arguments: tuple[Code, list]  # the job, as the compiled rounds take it

    @classmethod
    def of(cls, job: Job, model: Model, held: int) -> Self:
        code, leaves = job.with_own_decision().flattened()
        return cls(job, model, held, (code, jax.device_put(leaves)))

    def with_params(self, params: Tree, held: int) -> Self:
        job = self.job.replace(model=self.job.model.replace(params=params))
        return self.of(job, self.model.replace(params=params), max(self.held, held))


class Observer:
    """The part of `Learner` that plays the rounds of a Problem."""

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm,
        *,
        horizon: int | None = None,
        dtype: DTypeLike | None = None,
        key: int | jax.Array = 0,
    ) -> None:
        check_rounds(problem, 1)
        validate.no_sweeps("Learner", "simulate", algorithm, problem.params)
        self._horizon = None if horizon is None else validate.count("horizon", horizon)
        self._dtype, self._algorithm = precision.chosen(dtype), algorithm
        self._root = draws.root_of(key)
        contracts.check_fit(algorithm, context_of(problem, 1, self._horizon))
        projections.require_nearest(problem.domain, self._dtype)
        if missing := [name for name in CONSTANTS if getattr(problem, name) is None]:
            if problem.stream is None:
                raise InputError(
                    f"the problem has no stream to estimate {', '.join(missing)} from: state them"
                )
            with precision.using(self._dtype):
                integers.require_32_bits(problem, model := tracing.model_of(problem, self._dtype))
                findings = probes.probe(model)
            problem = probes.with_estimates(problem, jax.device_get(findings))
        start, params = problem.first_decision, live_params.copied(problem.params)
        self._problem = trees.unchecked(problem, stream=None, start=start, params=params)
        self._params_changed = False
        self._params_shown: Tree = None  # the copy that was handed out, which may be edited
        self._needs_repair = False  # whether a batch has met a gradient that is not finite
        self._state: Any = None  # made in round 1, which shows how many constraints there are
        self._jobs: dict[str, Traced] = {}  # for each shape of data
        self._diameter, self._may_warn = float(problem.domain.diameter), True
        self.round = 0
        self.loss = self.violation = self.hard_violation = np.float64(0)
        self.queue: Any = None
        self.multiplier: Any = None

    @property
    def decision(self) -> Tree:
        """The decision for the coming round, as NumPy arrays or a model that holds them."""
        return models.restored(self._weights)

    @property
    def _weights(self) -> Tree:
        x = trees.cast(self._problem.start, self._dtype) if self._state is None else self._state.x
        return jax.tree.map(np.array, x)

    @property
    def params(self) -> Tree:
        """The problem's `params`. Assign or edit them, and the next round uses the new numbers.

        They keep their structure and shapes. The problem's constants stay as they are, even those
        that were estimated, since the rule's state is measured in them.
        """
        if self._params_shown is None:
            self._params_shown = live_params.copied(self._problem.params)
        return self._params_shown

    @params.setter
    def params(self, params: Tree) -> None:
        self._params_shown, old = None, self._problem.params
        new = live_params.checked(params, like=old)
        held = integers.largest_integer(new) if self._dtype == np.float32 else 0
        with precision.using(self._dtype):
            before, after = (trees.cast(each, self._dtype) for each in (old, new))
            # An integer that has become a float needs the functions traced again.
            kept = self._jobs if trees.shapes_of(before) == trees.shapes_of(after) else {}
            self._jobs = {name: each.with_params(after, held) for name, each in kept.items()}
        self._problem, self._params_changed = trees.unchecked(self._problem, params=new), True

    def _take_edits(self) -> None:
        """Otherwise `learner.params["budget"] = 2` would be lost without a word."""
        shown = self._params_shown
        if shown is not None and not live_params.same(shown, self._problem.params):
            self.params = shown
            self._params_shown = shown

    def _problem_for(self, data: Tree) -> Problem:
        return self._problem

    def _traced_for(self, data: Tree) -> Traced:
        if (name := str(shapes := trees.shapes_of(data))) not in self._jobs:
            cache.shared.trim()
            model = tracing.model_for_data(problem := self._problem_for(data), shapes, self._dtype)
            held = integers.largest_held(problem, model) if self._dtype == np.float32 else 0
            job = contracts.job_of(model, self._algorithm, self._root, self._horizon)
            self._jobs[name] = Traced.of(tracing.debuggable(job, problem), model, held)
        return self._jobs[name]

    def _state_for(self, traced: Traced) -> Any:
        return rounds.first_state(*traced.arguments) if self._state is None else self._state

    def _rounded(self, tree: Tree) -> Tree:
        """A number that is too large for the precision becomes infinite, and is refused later."""
        with np.errstate(over="ignore"):
            return trees.cast(tree, self._dtype)

    def _as_decisions(self, played: Tree, *lead: int) -> Tree:
        expected = jax.tree.map(lambda leaf: (*lead, *np.shape(leaf)), self._problem.start)
        found = jax.tree.map(np.shape, played)
        if jax.tree.flatten(found) != jax.tree.flatten(expected):  # a model may not compare itself
            raise InputError(
                f"played must have the shape {expected}, that of {'these rounds of ' * len(lead)}"
                f"the decision, not {found}"
            )
        return self._rounded(jax.tree.map(lambda leaf: leaf.astype(float), played))

    def _require_room(self, count: int, refusal: str = "") -> None:
        if self.round + count > (last := min(self._horizon or MOST_ROUNDS, MOST_ROUNDS)):
            end = "the horizon" if last == self._horizon else "the limit"
            more = f", so only {last - self.round:,} of these {count:,} rounds fit" * (count > 1)
            raise InputError(f"{refusal}round {last + 1:,} is past {end} of {last:,} rounds{more}")

    def observe(self, data: Tree, played: Tree = None) -> Tree:
        """Learn from one round's data.

        Args:
            data: The z that the loss and the constraint take.
            played: The decision that was played for this z, if it is not the current one, as when
                feedback comes late. The values, the gradients, the totals and a guard's certificate
                are those at `played`, and the rule steps from its current state.

        Returns:
            The next decision.

        Raises:
            InputError: The data, `played`, a value or the step is not finite, or the round is past
                the horizon. Nothing has changed then.
        """
        self._take_edits()
        refusal = f"round {self.round + 1} was refused and the learner is unchanged: "
        self._observe(data, played, refusal)
        self._warn_of_unsettled_steps()
        return self.decision

    def _observe(self, data: Tree, played: Tree, refusal: str = "") -> None:
        self._require_room(1, refusal)
        data = self._rounded(validate.arrays("data", data))
        if not np.isfinite(trees.flatten(data)).all():
            raise InputError(f"{refusal}its data is not finite")
        if played is not None:
            played = models.weights_of(played)
            played = self._as_decisions(validate.arrays("played", played, tuples=self._is_flat))
            if not np.isfinite(trees.flatten(played)).all():
                raise InputError(f"{refusal}played is not finite")
        with precision.using(self._dtype):
            traced = self._traced_for(data)
            if self._dtype == np.float32:
                largest = integers.largest_integer(integers.parts_read(traced.model, data))
                if max(traced.held, largest) >= integers.SAFE:
                    integers.require_no_overflow(traced.model, np.ones(1), data)
            state, t = self._state_for(traced), np.int32(self.round + 1)
            outcome = rounds.play_one(*traced.arguments, state, data, played, t)
        if not outcome.finite and (switch := debug_nans.switch()):
            with precision.using(self._dtype):
                problem = trees.cast(tracing.bare(self._problem), self._dtype)
                x = self._weights if played is None else played
                debug_nans.step_through(problem, x, lambda: data, f"{switch}: {refusal}it")
        if not outcome.finite:
            raise InputError(refusal + self._why_not_finite(data))
        self._book(outcome, 1, traced.model.constraint_shape)

    def _why_not_finite(self, data: Tree) -> str:
        return "its loss, constraint or step is not finite"

    @property
    def _is_flat(self) -> bool:
        """Whether the decision is one array, so that a tuple of numbers can stand for it."""
        return jax.tree_util.all_leaves([self._problem.start])

    def _book(self, outcome: rounds.Outcome, count: int, shape: tuple[int, ...]) -> None:
        """The totals grow round by round, so that they do not depend on where batches end."""
        values = np.asarray(outcome.values)[:count].astype(float).T.copy()
        loss, constraints = values[0], values[1:].reshape(*shape, count)
        terms = loss, constraints, np.maximum(constraints, 0)
        after = {"_state": outcome.state, "round": self.round + count}
        for name, each in zip(TOTALS, terms, strict=True):
            each[..., 0] += getattr(self, name)
            after[name] = each.cumsum(axis=-1).take(-1, axis=-1)
        for name, each in outcome.duals._asdict().items():
            after[name] = np.asarray(each, float).reshape(shape)[()]
        vars(self).update(after)

    def observe_many(
        self, rows: Tree | Iterator[Tree], played: Tree | Iterator[Tree] = None
    ) -> Tree:
        """Learn from many rounds' data, as a loop of `observe` would, in one compiled loop.

        Args:
            rows: A batch, or an iterator of batches of any lengths, such as a generator. A batch is
                the data with a leading axis of rounds on each array, or a list with each round's
                data as one item.
            played: The decisions that were played for these rows, as a batch; or as an iterator of
                batches, if `rows` is one.

        Returns:
            The next decision.

        Raises:
            InputError: A row is one that `observe` refuses. The rows before it have been learnt,
                and `round` counts them. A batch that is malformed, or would pass the horizon, is
                refused whole. The error's attributes `rows` and `played` hold the part of that
                batch that was not learnt, and no later batch has been taken from an iterator.

        Examples:
            >>> import jaxcoco as coco
            >>> import numpy as np
            >>> learner = coco.Learner(coco.catalog.scalar_budget(), coco.ScaleFree())
            >>> following = learner.observe_many(np.linspace(0, 1, 1000))
            >>> following = learner.observe_many(np.ones(length) for length in (3, 40))
            >>> learner.round
            1043

        References:
            docs/guides/live.md.
        """
        chunked, first = isinstance(rows, Iterator), self.round
        if played is not None and isinstance(played, Iterator) != chunked:
            raise InputError("rows and played must both be batches, or both be iterators of them")
        decisions: Any = played if chunked or played is None else iter([played])
        for batch in rows if chunked else [rows]:
            given: tuple = batch, None if decisions is None else next(decisions, [])
            start = self.round
            if isinstance(batch, list) and not batch:
                continue
            try:
                self._take_edits()
                self._observe_batch(self._read_batch(*given))
            except InputError as error:
                done = self.round - start
                left = [batches.rest(each, done) for each in models.weights_of(given)]
                vars(error).update(rows=left[0], played=models.restored(left[1]))
                error.args = (self._batch_refusal(error, done, first),)
                raise
            self._warn_of_unsettled_steps()
        return self.decision

    def _batch_refusal(self, error: InputError, row: int, first: int) -> str:
        where = f"round {self.round + 1} (row {row} of its batch) was refused: {error}"
        if self.round == first:
            return f"{where}. The learner is unchanged"
        return (
            f"{where}. The learner has learnt every row before it, and stands after round "
            f"{self.round}. This error's attribute `rows` holds the batch from that row on"
        )

    def _read_batch(self, data: Any, played: Any) -> tuple[Tree, Tree]:
        data = batches.read("rows", data)
        self._require_room(count := batches.length(data))
        if played is not None:
            played = batches.read("played", models.weights_of(played), tuples=self._is_flat)
            played = self._as_decisions(played, count)
        return data, played

    def _observe_batch(self, rows: tuple[Tree, Tree]) -> None:
        first, count, rows = self.round, batches.length(rows), self._rounded(rows)
        if not count:
            return
        with precision.using(self._dtype):
            traced = self._traced_for(batches.part(rows[0], 0))
        size = batches.piece_size(rows, traced.model.constraints)
        while (done := self.round - first) < count:
            piece = batches.part(rows, slice(done, done + size))
            with precision.using(self._dtype):
                complete = self._observe_piece(traced, piece, size)
            if not complete:
                # This refuses the row with its reason, unless it only had a gradient to repair.
                self._observe(*batches.part(rows, self.round - first))
                self._needs_repair = True

    def _observe_piece(self, traced: Traced, rows: tuple[Tree, Tree], size: int) -> bool:
        """Learn from the rows before the first that has a fault, and say if that was all."""
        faulty = batches.not_finite(rows)
        if self._dtype == np.float32:
            faulty |= batches.overflowing(traced.model, traced.held, rows[0], size)
        count = int(faulty.argmax()) if faulty.any() else len(faulty)
        state, padded, t = self._state_for(traced), batches.padded(rows, size), self.round + 1
        while count:
            taken = *traced.arguments, state, padded, np.int32(t), np.int32(count)
            reached, outcome = rounds.play_many(*taken, repair=self._needs_repair)
            if outcome.finite:
                self._book(outcome, count, traced.model.constraint_shape)
                break
            count = int(reached) - 1  # playing again is cheaper than keeping every round's state
        return count == len(faulty)

    def _warn_of_unsettled_steps(self) -> None:
        """Once. A rule without proximal steps is not looked at again."""
        if not self._may_warn or self._state is None:
            return
        state = trees.by_path({"state": self._state})
        self._may_warn = bool(step_errors(state))
        for note in notes.unsettled({type(self._algorithm).__name__: state}, self._diameter):
            self._may_warn = False
            warnings.warn(note, CocoWarning, stacklevel=3)
