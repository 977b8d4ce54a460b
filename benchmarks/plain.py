"""The jit(vmap(scan)) that one would write without jaxcoco. It keeps only the final totals.

It has default keys, takes ∇f + λ·∇g from one backward pass, watches nothing, and sorts to project
onto a simplex. Its step is the paper's, so that both sides do the same arithmetic.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcoco as coco
from jaxcoco import draws


def projection(domain):
    """Optax's, so that the plain version does not pay for jaxcoco's care about overflow."""
    if isinstance(domain, coco.Simplex):
        return optax.projections.projection_simplex
    if isinstance(domain, coco.Ball):
        assert not np.any(domain.center)
        return lambda x: optax.projections.projection_l2_ball(x, domain.radius)
    lower, upper = (np.asarray(bound, "float32") for bound in domain.bounds())
    return lambda x: optax.projections.projection_box(x, lower, upper)


def primal_dual(problem, rounds, same_draws=False):
    """A function from the number of seeds to their total losses and violations."""
    D, G = problem.domain.diameter, problem.constraint_bound
    L = max(problem.loss_lipschitz, problem.constraint_lipschitz)
    project = projection(problem.domain)

    def run(stream, seed):
        def key(t):
            if same_draws:
                return draws.round_key(np.zeros(2, np.uint32), seed, t, same_draws == "threefry")
            return jax.random.fold_in(jax.random.fold_in(jax.random.key(0), seed), t)

        def draw(t, x):
            rows = getattr(stream, "data", None)
            if rows is None or same_draws:
                return stream.draw(key(t), t, x, problem.params)
            index = jax.random.randint(key(t), (), 0, stream.rows)
            return jax.tree.map(lambda column: column[index], rows)

        def play(carry, t):
            x, Q, S, A, loss, violation = carry
            z = draw(t, x)
            gamma = 1 / jnp.maximum(12 * G * jnp.sqrt(t), max(24 * D * L, 1))
            lam = gamma * jnp.exp(gamma * Q)
            (f, g), back = jax.vjp(lambda x: (problem.f(x, z), problem.g(x, z)), x)
            (s,) = back((1.0, lam))
            A += jnp.sum(s * s)
            x = project(x - D / jnp.sqrt(2 * (1 + A)) * s)
            Q += g - 12 * gamma * G**2 - 4 * D * L * lam / (jnp.sqrt(S + lam**2) + jnp.sqrt(S))
            return (x, Q, S + lam**2, A, loss + f, violation + g), None

        x = jnp.asarray(problem.first_decision, "float32")
        zero = jnp.zeros_like(jax.eval_shape(lambda: problem.g(x, draw(1, x))))
        start = x, zero, zero, 0.0, 0.0, zero
        return jax.lax.scan(play, start, jnp.arange(1, rounds + 1))[0][-2:]

    many, one = jax.jit(jax.vmap(run, (None, 0))), jax.jit(run)
    stream = jax.device_put(problem.stream)
    return lambda seeds: jax.device_get(
        many(stream, np.arange(seeds)) if seeds > 1 else one(stream, 0)
    )
