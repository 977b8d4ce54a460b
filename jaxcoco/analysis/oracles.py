"""A problem over a fixed set of rows, as the float64 NumPy functions that the solver calls."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco import precision, trees
from jaxcoco.analysis.local_solvers import Program, Rows
from jaxcoco.engine import draws
from jaxcoco.engine.fingerprint import Pinned
from jaxcoco.engine.subgradients import observe, repair
from jaxcoco.engine.tracing import Traits
from jaxcoco.problem import Problem
from jaxcoco.trees import Tree


def _each(problem: Problem, which: str, x: Tree, data: Tree) -> jax.Array:
    """The loss ("f") or the constraints ("g") at x, with a line for each row of the data."""
    rows, index = data
    return jax.vmap(lambda z, _: jnp.ravel(getattr(problem, which)(x, z)))(rows, index)


# What can be asked of a problem: vectors of values at x.
QUESTIONS: dict[str, Callable] = {
    "mean loss": lambda p, x, data: _each(p, "f", x, data).mean(axis=0),
    "mean constraint": lambda p, x, data: _each(p, "g", x, data).mean(axis=0),
    "expected constraint": lambda p, x, data: p.expected_g(x).ravel(),
    "constraint by row": lambda p, x, data: _each(p, "g", x, data).ravel(),
    "walls": lambda p, x, data: jnp.array([0.0, *p.domain.inequalities(x)]),
    "planes": lambda p, x, data: jnp.array([0.0, *p.domain.equalities(x)]),
}


@functools.partial(jax.jit, static_argnums=(3, 4))
def _ask(pinned: Pinned, flat: jax.Array, data: Tree, question: str, careful: bool) -> tuple:
    problem, x = pinned.tree, trees.unflatten(flat, pinned.tree.start)
    asked = trees.unchecked(
        problem,
        loss=lambda x, data: 0.0,
        constraint=functools.partial(QUESTIONS[question], problem),
        params=None,
    )
    feedback = observe(asked, x, data, 1)
    if careful:
        feedback = repair(asked, x, data, feedback)
    rows = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(feedback.constraint_grad)]
    return feedback.constraint, jnp.concatenate(rows, axis=1)


@functools.partial(jax.jit, static_argnums=3)
def _by_row(pinned: Pinned, flat: jax.Array, data: Tree, which: str) -> jax.Array:
    return _each(pinned.tree, which, trees.unflatten(flat, pinned.tree.start), data)


@jax.jit
def _project(pinned: Pinned, flat: jax.Array) -> jax.Array:
    x = pinned.tree.project(trees.unflatten(flat, pinned.tree.start))
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])


@functools.partial(jax.jit, static_argnums=5)
def _draw(pinned: Pinned, root: Any, seeds: Any, ts: Any, played: Any, threefry: bool) -> Tree:
    problem = pinned.tree

    def one(seed: jax.Array, t: jax.Array, flat: jax.Array | None) -> Tree:
        x = problem.start if flat is None else trees.unflatten(flat, problem.start)
        return problem.draw(draws.round_key(root, seed, t, threefry), t, x)

    return jax.vmap(one)(seeds, ts, played)


def draw_rows(
    problem: Problem,
    traits: Traits,
    dtype: np.dtype,
    root: Any,
    seeds: Any,
    ts: Any,
    played: Any = None,
) -> Tree:
    """The data that a run in this precision sees at these seeds and rounds, in float64."""
    seeds, ts = np.broadcast_arrays(np.asarray(seeds, np.uint32), np.asarray(ts, np.int32))
    with precision.using(dtype):
        drawn = _draw(
            traits.pin(trees.cast(problem, dtype)), root, seeds, ts, played, traits.threefry
        )
        return trees.cast(jax.device_get(drawn), float), ts


class Oracle:
    """Answers about one problem. Build and call it with 64-bit types enabled."""

    def __init__(self, problem: Problem, traits: Traits) -> None:
        problem = trees.cast(trees.unchecked(problem, stream=None), float)
        self.pinned = jax.device_put(traits.pin(problem))
        self.start = trees.flatten(problem.domain.center)
        self.lower, self.upper = map(trees.flatten, problem.domain.bounds())
        self.equalities = list(problem.equalities)
        self.affine = {
            "mean loss": traits.affine_loss,
            **dict.fromkeys(("mean constraint", "constraint by row"), traits.affine_constraint),
        }
        center = problem.domain.center
        self.has = {
            "walls": bool(problem.domain.inequalities(center)),
            "planes": bool(problem.domain.equalities(center)),
        }

    def ask(self, question: str, data: Tree, x: np.ndarray) -> Rows:
        values, gradients = map(np.asarray, _ask(self.pinned, x, data, question, False))
        if np.isfinite(values).all() and not np.isfinite(gradients).all():
            gradients = np.asarray(_ask(self.pinned, x, data, question, True)[1])
        return values, gradients

    def function(self, question: str, data: Tree) -> Callable[[np.ndarray], Rows]:
        """`ask` as a function of x. An affine one goes through the data only once."""
        if not self.affine.get(question):
            return functools.partial(self.ask, question, data)
        values, gradients = self.ask(question, data, self.start)
        return lambda x: (values + gradients @ (x - self.start), gradients)

    def by_row(self, which: str, data: Tree, x: np.ndarray) -> np.ndarray:
        return np.asarray(_by_row(self.pinned, x, data, which))

    def _domain_rows(self, question: str, x: np.ndarray) -> Rows:
        if not self.has[question]:
            return np.empty(0), np.empty((0, len(x)))
        values, gradients = self.ask(question, None, x)
        return values[1:], gradients[1:]

    def program(self, losses: Tree, constraints: Callable[[np.ndarray], Rows]) -> Program:
        mean_loss = self.function("mean loss", losses)

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            values, gradients = mean_loss(x)
            return values[0], gradients[0]

        return Program(
            objective,
            constraints,
            lambda x: np.asarray(_project(self.pinned, x)),
            functools.partial(self._domain_rows, "walls"),
            self._domain_rows("planes", np.zeros_like(self.start)),
            self.lower,
            self.upper,
            sum(leaf.size for leaf in jax.tree.leaves(losses)),
        )
