"""One run as a pure function, for the user's own jit, vmap and grad."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco import checks, precision, trees
from jaxcoco.algorithms.base import Duals
from jaxcoco.engine import draws, probe, tracing
from jaxcoco.engine.fingerprint import Pinned
from jaxcoco.engine.subgradients import observe_safely
from jaxcoco.problem import CONSTANTS, Problem
from jaxcoco.trees import Sum, Tree


class Rollout(NamedTuple):
    """Totals after the last round. They mean what the variables of `simulate`'s result mean."""

    loss: jax.Array
    violation: jax.Array
    hard_violation: jax.Array
    queue: jax.Array
    multiplier: jax.Array
    final_decision: Tree
    average_decision: Tree


def rollout(
    problem: Problem, algorithm: Any, *, rounds: int, seed: Any = 0, key: Any = 0
) -> Rollout:
    """Play the run that `simulate` calls `seed`, in JAX's current precision.

    It can be differentiated with respect to `params`, the data, the start and the algorithm's
    numbers. The backward pass recomputes stretches of rounds, so its memory grows as √rounds.
    """
    rounds, dtype = tracing.check_rounds(problem, rounds), precision.chosen(None)
    tracing.refuse_sweeps("rollout", "jax.vmap", algorithm, problem.params)
    seed = seed if trees.is_traced(seed) else checks.count("seed", seed, least=0)
    constants = {name: getattr(problem, name) for name in CONSTANTS}
    problem, algorithm = trees.cast(
        (trees.unchecked(tracing.bare(problem), **constants), algorithm), dtype
    )
    traits = tracing.traits_of(problem)
    if any(value is None for value in constants.values()):
        problem = trees.cast(probe.with_constants(problem, probe.probe(problem, traits)), dtype)
    context = tracing.context_of(problem, traits.constraints, np.asarray(rounds, dtype))
    identity = traits.identity + tracing.trace_algorithm(algorithm, problem.start, context)
    pinned = Pinned((problem, algorithm, context), identity)
    return _rollout(
        pinned, draws.root_of(key), seed, rounds, traits.threefry, traits.constraint_shape
    )


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _rollout(
    pinned: Pinned, root: Any, seed: Any, rounds: int, threefry: bool, shape: tuple
) -> Rollout:
    problem, algorithm, context = pinned.tree

    def play(carry: tuple, t: jax.Array) -> tuple:
        state, _, sums = carry
        x, within = state.x, jnp.minimum(t, rounds)
        z = problem.draw(draws.round_key(root, seed, within, threefry), within, x)
        feedback = observe_safely(problem, x, z, within)
        state, duals = algorithm.step(state, feedback, context)
        terms = feedback.loss, feedback.constraint, jnp.maximum(feedback.constraint, 0), x
        sums = jax.tree.map(lambda term, total: total.plus(term), terms, sums)
        return trees.select(t <= rounds, (state, Duals(*duals), sums), carry), None

    @jax.checkpoint
    def stretch(carry: tuple, offset: jax.Array) -> tuple:
        return jax.lax.scan(play, carry, offset + jnp.arange(1, length + 1, dtype="int32"))[0], None

    length, x = math.isqrt(rounds - 1) + 1, problem.start
    zero, each = (jnp.zeros(size, trees.dtype_of(x)) for size in ((), (context.constraints,)))
    nothing = zero, each, each, jax.tree.map(jnp.zeros_like, x)
    start = algorithm.init(x, context), Duals(each, each), jax.tree.map(Sum.of, nothing)
    (state, duals, sums), _ = jax.lax.scan(
        stretch, start, jnp.arange(0, rounds, length, dtype="int32")
    )
    loss, *violations, decisions = jax.tree.map(lambda _, total: total.value, nothing, sums)
    signed, hard, queue, multiplier = (value.reshape(shape) for value in (*violations, *duals))
    return Rollout(
        loss,
        signed,
        hard,
        queue,
        multiplier,
        state.x,
        jax.tree.map(lambda leaf: leaf / rounds, decisions),
    )
