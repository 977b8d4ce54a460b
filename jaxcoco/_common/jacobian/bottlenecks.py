"""Rows that pass through a few features, as those of B h(A x) do if A has k rows of d entries.

They are C A, and lie in a space of k dimensions. If L Lᵀ = A Aᵀ, the rows of C L have the same
norms, for k / d of the work. That pays only if A is fixed, which an engine can tell: this module
just sets the product apart, as a call that it can recognise.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco._common import jaxprs

MOST_FEATURES, MOST_PER_ROW = 256, 8  # past these, finding L takes as long as many rounds


@jax.jit
def norms_of_product(rows: jax.Array, matrix: jax.Array) -> jax.Array:
    product = jax.lax.dot_general(rows, matrix, (((2,), (0,)), ((), ())))
    return jax.lax.reduce_sum(jax.lax.square(product), (1, 2))


def norms_through(eqn: Any, rows: jax.Array, position: int, other: jax.Array) -> jax.Array | None:
    """The squared norms of what a product makes of each row, if it makes them much longer."""
    summed, batch = eqn.params["dimension_numbers"]
    features = math.prod(other.shape[axis] for axis in summed[1 - position])
    few = 0 < features <= min(MOST_FEATURES, MOST_PER_ROW * len(rows))
    narrow = few and 2 * features**2 <= other.size
    # A Aᵀ needs twice the digits of A.
    single = rows.dtype == other.dtype == eqn.outvars[0].aval.dtype == np.float32
    if not (narrow and single and rows.size) or batch[0]:
        return None
    count = len(summed[0])
    rows = jnp.moveaxis(rows, [1 + axis for axis in summed[position]], range(-count, 0))
    matrix = jnp.moveaxis(other, summed[1 - position], range(count))
    return norms_of_product(rows.reshape(len(rows), -1, features), matrix.reshape(features, -1))


def is_norms_of_product(eqn: Any) -> bool:
    """Whether this is that call, with one matrix for all rows. Any L may then stand in for it."""
    if eqn.primitive.name != "jit" or eqn.params["name"] != "norms_of_product":
        return False
    inner = jaxprs.with_consts(eqn.params["jaxpr"]).jaxpr
    if [step.primitive.name for step in inner.eqns] != ["dot_general", "square", "reduce_sum"]:
        return False
    product, square, total = inner.eqns
    chain = [inner.invars, product.outvars, square.outvars, total.outvars]
    (_, summed), (batch, _) = product.params["dimension_numbers"]
    return (
        chain == [product.invars, square.invars, total.invars, inner.outvars]
        and (inner.invars[1].aval.ndim, summed, batch) == (2, (0,), ())
        and product.outvars[0].aval.ndim - 1 in total.params["axes"]
    )
