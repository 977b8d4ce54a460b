"""Trying a problem's functions at many points: for the constants, and for convexity."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco import streams, trees
from jaxcoco.engine import draws
from jaxcoco.engine.fingerprint import Pinned
from jaxcoco.engine.subgradients import observe
from jaxcoco.engine.tracing import Traits
from jaxcoco.problem import CONSTANTS, Problem
from jaxcoco.trees import Tree

DRAWS = 4096  # fixed, so that an estimate does not depend on the horizon
BUDGET = 2**23  # the numbers that the probes may hold together
MARGIN = 1.25  # a search finds less than the true maximum
# From the start, each stop goes to the far side along +∇f, −∇f, +∇g or −∇g, or (no
# direction) to a new random point. The last entry is the share of the way that it goes.
TOUR = np.array(
    [
        [0, 0, 1],
        [1, 0, 1],
        [1, 0, 1],
        [-1, 0, 1],
        [0, 1, 1],
        [0, 1, 1],
        [0, -1, 1],
        [0, -1, 1],
        [0, 0, 0.5],
        [0, 0, 0.1],
        [0, 0, 1],
    ]
)


class Findings(NamedTuple):
    """The largest sizes that were met, and the least curvatures; a convex function's is ≥ 0."""

    loss_lipschitz: jax.Array
    constraint_lipschitz: jax.Array
    constraint_bound: jax.Array
    loss_curvature: jax.Array
    constraint_curvature: jax.Array


def probe(problem: Problem, traits: Traits) -> Findings:
    """Pure JAX, so it also serves under the user's own jit and grad."""
    tables = [part.rows for part in streams.parts(problem.stream) if isinstance(part, streams.Rows)]
    size = traits.data_size + traits.constraints * sum(
        map(np.size, jax.tree.leaves(problem.first_decision))
    )
    rounds = max([DRAWS, *tables])
    count = min(rounds, max(64, BUDGET // size))
    ts = np.linspace(1, rounds, count).round().astype(np.int32)
    return _probe(traits.pin(problem), ts, traits.threefry)


@functools.partial(jax.jit, static_argnums=2)
def _probe(pinned: Pinned, ts: jax.Array, threefry: bool) -> Findings:
    problem = trees.unchecked(pinned.tree, stream=streams.in_order(pinned.tree.stream))
    dtype, D = trees.dtype_of(problem.start), problem.domain.diameter
    size = sum(leaf.size for leaf in jax.tree.leaves(problem.start))

    def tour(t: jax.Array) -> tuple:
        key = draws.round_key(np.zeros(2, np.uint32), draws.PROBE_SEED, t, threefry)
        fixed = problem.draw(key, t, problem.start)
        noise = jax.random.uniform(jax.random.fold_in(key, 1), (size,), dtype)

        def visit(carry: tuple, stop: Any) -> tuple:
            x, noise = carry
            here = observe(problem, x, fixed, t)
            # An adversary's data changes with the point, so sizes are taken on a draw made there.
            met = observe(problem, x, problem.draw(key, t, x), t) if reacts else here
            noise = (noise + jnp.roll(noise, 1) * 7 + 0.618) % 1
            k = (jnp.arange(len(here.constraint)) == t % len(here.constraint)).astype(dtype)
            aim = jax.tree.map(jnp.nan_to_num, here.lagrangian_grad(stop[1] * k, stop[0]))
            aim = trees.select(trees.squared_norm(aim) > 0, aim, trees.unflatten(noise - 0.5, x))
            reach = trees.safe_ratio(8 * D, trees.safe_sqrt(trees.squared_norm(aim)))
            far = problem.project(trees.add_scaled(x, reach, aim))
            move = jax.tree.map(lambda a, b: stop[2] * (b - a), x, far)
            slopes = jax.vmap(trees.dot, (0, None))(here.constraint_grad, move)
            seen = (
                (
                    trees.squared_norm(met.loss_grad),
                    met.squared_constraint_grad(),
                    jnp.abs(met.constraint),
                ),
                (
                    (here.loss[None], trees.dot(here.loss_grad, move)[None]),
                    (here.constraint, slopes),
                ),
                trees.squared_norm(move),
            )
            return (trees.add_scaled(x, 1, move), noise), seen

        return jax.lax.scan(visit, (problem.start, noise), TOUR.astype(dtype))[1]

    def finite(values: jax.Array, otherwise: float = 0) -> jax.Array:
        return jnp.where(jnp.isfinite(values), values, otherwise)

    def curvature(values: jax.Array, slopes: jax.Array) -> jax.Array:
        """The least 2 (f(y) − f(x) − ∇f(x)·(y − x)) / |y − x|², with room for rounding."""
        scale = finite(jnp.abs(values) + jnp.abs(slopes)).max(axis=(0, 1), keepdims=True)
        gap = (
            jnp.diff(values, axis=1) - slopes[:, :-1] + max(256 * np.finfo(dtype).eps, 1e-6) * scale
        )
        lengths = squared_moves[:, :-1, None]
        return finite(
            jnp.where(lengths > (D / 1000) ** 2, 2 * gap / lengths, jnp.inf), jnp.inf
        ).min()

    reacts = any(isinstance(part, streams.Adaptive) for part in streams.parts(problem.stream))
    sizes, lines, squared_moves = jax.vmap(tour)(ts)
    df, dg, g = (finite(values).max() for values in sizes)
    return Findings(
        trees.safe_sqrt(df), trees.safe_sqrt(dg), g, *(curvature(*line) for line in lines)
    )


def with_constants(problem: Problem, findings: Findings) -> Problem:
    """The problem with an estimate for each constant that it leaves out."""
    xp = jnp if trees.is_traced(findings) else np
    df, dg, g = findings[:3]
    # Any positive number bounds a function that was 0 everywhere; keep L = max(Lf, Lg) as it is.
    fallback = xp.where(df + dg > 0, df + dg, 1)
    estimates: Tree = [MARGIN * xp.where(value > 0, value, fallback) for value in (df, dg, g)]
    missing = {
        name: value
        for name, value in zip(CONSTANTS, estimates, strict=True)
        if getattr(problem, name) is None
    }
    return trees.unchecked(problem, **missing)
