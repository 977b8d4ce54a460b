"""A float32 function in float64, with the random numbers that it draws in float32.

Traced again in float64, it would draw others from the same key.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as core
import numpy as np

from jaxcoco._common import jaxprs, trees
from jaxcoco._common.capture import Captured
from jaxcoco._common.trees import Tree

SINGLE, DOUBLE = np.dtype("float32"), np.dtype("float64")


def draws_numbers(captured: Captured) -> bool:
    eqns = jaxprs.equations(captured.code.body.eqns)
    return any(eqn.primitive.name.startswith("random_") for eqn in eqns)


def with_same_draws(captured: Captured) -> Callable:
    """Only the steps that follow from a float64 argument are widened."""

    def function(*arguments: Tree) -> Tree:
        operands, given = captured.operands(arguments), jax.tree.leaves(arguments)
        for place, leaf in enumerate(given, len(operands) - len(given)):
            operands[place] = leaf if leaf.dtype == DOUBLE else operands[place]
        results = jaxprs.interpret(jaxprs.with_consts(captured.code.body), operands, _widened)
        return captured.outputs.unflatten(results)

    return function


def _widened(eqn: Any, operands: list) -> list:
    name = eqn.primitive.name
    if not any(each.dtype == DOUBLE for each in operands):
        return jaxprs.bind(eqn, *operands)
    if name == "custom_jvp_call":
        return jaxprs.interpret(jaxprs.with_consts(eqn.params["call_jaxpr"]), operands, _widened)
    if name == "bitcast_convert_type" or [*core.jaxprs_in_params(eqn.params)]:  # such as a loop
        return trees.cast(jaxprs.bind(eqn, *trees.cast(operands, SINGLE)), DOUBLE)
    dtypes = {k: DOUBLE for k, v in eqn.params.items() if isinstance(v, np.dtype) and v == SINGLE}
    return jaxprs.bind(eqn.replace(params=eqn.params | dtypes), *trees.cast(operands, DOUBLE))
