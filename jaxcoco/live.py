"""A learner for data that arrives one round at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco import checks, files, precision, trees
from jaxcoco.algorithms.base import Context, Duals, check_fit
from jaxcoco.engine import probe, tracing
from jaxcoco.engine.subgradients import observe_safely
from jaxcoco.errors import InputError
from jaxcoco.problem import CONSTANTS, Problem
from jaxcoco.trees import Tree

FORMAT = 1
TOTALS = ("loss", "violation", "hard_violation")


class Learner:
    """Read `decision`, act on it, then hand the round's data to `observe`.

    The problem needs a stream only if a constant is left to be estimated. `horizon` is for
    algorithms that need one.

    Attributes:
        round: the number of rounds observed.
        loss, violation, hard_violation: totals so far, in float64.
        queue, multiplier: those of the last round.
    """

    def __init__(
        self, problem: Problem, algorithm: Any, *, horizon: int | None = None, dtype: Any = None
    ) -> None:
        tracing.check_rounds(problem, 1)
        tracing.refuse_sweeps("Learner", "simulate", algorithm, problem.params)
        self._horizon = None if horizon is None else checks.count("horizon", horizon)
        self._dtype, self._algorithm = precision.chosen(dtype), algorithm
        check_fit(algorithm, tracing.context_of(problem, 1, self._horizon))
        if missing := [name for name in CONSTANTS if getattr(problem, name) is None]:
            if problem.stream is None:
                raise InputError(
                    f"the problem has no stream to estimate {', '.join(missing)} from: state them"
                )
            with self._precision():
                typed = trees.cast(tracing.bare(problem), self._dtype)
                problem = probe.with_constants(
                    problem, jax.device_get(probe.probe(typed, tracing.traits_of(typed)))
                )
        self._problem = trees.unchecked(
            problem, stream=None, comparator=None, start=problem.first_decision
        )
        self._state: Any = None  # made in round 1, which shows how many constraints there are
        self._step: Any = None
        self.round = 0
        self.loss = self.violation = self.hard_violation = np.float64(0)
        self.queue: Any = None
        self.multiplier: Any = None

    def _precision(self) -> Any:
        return precision.using(self._dtype)

    def _typed(self, constraints: int) -> tuple[Problem, Any, Context]:
        context = tracing.context_of(
            self._problem, constraints, self._horizon and float(self._horizon)
        )
        return trees.cast((self._problem, self._algorithm, context), self._dtype)

    @property
    def decision(self) -> Tree:
        """The decision for the coming round, as NumPy arrays."""
        x = trees.cast(self._problem.start, self._dtype) if self._state is None else self._state.x
        return jax.tree.map(np.array, x)

    def _compile(self, data: Tree) -> None:
        problem = self._typed(1)[0]
        m = jax.eval_shape(problem.g, problem.start, data).size
        problem, algorithm, context = self._typed(m)
        tracing.trace_algorithm(algorithm, problem.start, context)

        def step(state: Any, data: Tree, t: jax.Array, problem: Problem) -> tuple:
            state = algorithm.init(problem.start, context) if state is None else state
            feedback = observe_safely(problem, state.x, data, t)
            state, duals = algorithm.step(state, feedback, context)
            shape = jax.eval_shape(problem.g, state.x, data).shape
            seen = [
                feedback.loss,
                *(jnp.reshape(value, shape) for value in (feedback.constraint, *duals)),
            ]
            return state, seen, trees.all_finite((feedback, state.x, Duals(*duals)))

        self._step, self._placed = jax.jit(step), jax.device_put(problem)

    def observe(self, data: Tree) -> Tree:
        """Learn from this round's data, and return the next decision.

        A round that is not finite raises InputError and changes nothing.
        """
        with np.errstate(over="ignore"):
            data = trees.cast(checks.arrays("data", data), self._dtype)
        refusal = f"round {self.round + 1} was refused and the learner is unchanged"
        if not np.isfinite(trees.flatten(data)).all():
            raise InputError(f"{refusal}: its data is not finite")
        with self._precision():
            if self._step is None:
                self._compile(data)
            state, seen, finite = self._step(
                self._state, data, np.int32(self.round + 1), self._placed
            )
        if not finite:
            raise InputError(f"{refusal}: its loss, constraint or step is not finite")
        loss, constraint, self.queue, self.multiplier = (
            np.asarray(value, float)[()] for value in seen
        )
        self._state, self.round = state, self.round + 1
        self.loss, self.violation = self.loss + loss, self.violation + constraint
        self.hard_violation = self.hard_violation + np.maximum(constraint, 0)
        return self.decision

    def save(self, path: files.PathLike) -> None:
        """Write the state to one file, replacing it whole or not at all."""
        header = {
            "format": FORMAT,
            "kind": "learner",
            "algorithm": trees.settings_of(self._algorithm),
            "constants": {name: float(getattr(self._problem, name)) for name in CONSTANTS},
            "diameter": float(self._problem.domain.diameter),
            "horizon": self._horizon,
            "dtype": self._dtype.name,
            "round": self.round,
        }
        arrays = {name: getattr(self, name) for name in (*TOTALS, *Duals._fields) if self.round}
        files.write_arrays(path, header, arrays | trees.by_path({"state": self._state}))

    @classmethod
    def load(cls, path: files.PathLike, problem: Problem, algorithm: Any) -> "Learner":
        """Go on exactly where `save` left off. A file holds no code, so give the same again."""
        header, arrays = files.read_arrays(path)
        if header.get("kind") != "learner":
            raise InputError(f"{path} is not a saved Learner")
        files.check_version(path, header["format"], FORMAT)
        if not files.agrees(header["algorithm"], trees.settings_of(algorithm)):
            raise InputError(f"{path} was saved with another algorithm: {header['algorithm']}")
        for name, value in (header["constants"] | {"diameter": header["diameter"]}).items():
            given = problem.domain.diameter if name == "diameter" else getattr(problem, name)
            if given is not None and not np.isclose(given, value, rtol=1e-12, atol=0):
                raise InputError(f"{path} was saved with {name} = {value:g}, not {given:g}")
        learner = cls(
            problem.replace(**header["constants"]),
            algorithm,
            horizon=header["horizon"],
            dtype=header["dtype"],
        )
        if header["round"]:
            with learner._precision():
                problem, algorithm, context = learner._typed(arrays["queue"].size)
                like = {"state": jax.eval_shape(algorithm.init, problem.start, context)}
            names = trees.by_path(like)
            if {name: a.shape for name, a in arrays.items() if name.startswith("state")} != {
                name: a.shape for name, a in names.items()
            }:
                raise InputError(
                    f"{path} holds a state of another shape than this problem and algorithm have"
                )
            learner._state = jax.tree.unflatten(
                jax.tree.structure(like), [arrays[name] for name in names]
            )["state"]
            vars(learner).update(
                {name: arrays[name][()] for name in (*TOTALS, *Duals._fields)},
                round=header["round"],
            )
        return learner
