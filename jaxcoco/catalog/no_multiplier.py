import jax

from jaxcoco.domains import Box
from jaxcoco.problem import Problem
from jaxcoco.streams import Sampled


def no_multiplier() -> Problem:
    """Maximise x with E g = (x − ½)² ≤ 0, where no Lagrange multiplier exists (synthetic)."""
    return Problem(
        loss=lambda x, z: -x,
        constraint=lambda x, z: (x - z) ** 2 - 1 / 12,
        stream=Sampled(lambda key, t: jax.random.uniform(key)),
        domain=Box(0, 1),
        loss_lipschitz=1,
        constraint_lipschitz=2,
        constraint_bound=11 / 12,
        comparator=0.5,
        expected_constraint=lambda x: (x - 0.5) ** 2,
    )
