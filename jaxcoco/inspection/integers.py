"""Integers have 32 bits in a float32 run, and JAX wraps larger ones around without a word."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco import draws, streams
from jaxcoco._common import jaxprs, precision, trees
from jaxcoco._common.memory import quick_jit
from jaxcoco._common.trees import Tree
from jaxcoco.errors import InputError
from jaxcoco.inspection import probes, tracing
from jaxcoco.model import Model
from jaxcoco.problem import Problem

REMEDY = "make them floats, or run in float64"
SAFE = 1000  # below this, even a product of three fits
GROWING = {
    "add", "sub", "mul", "square", "integer_pow", "dot_general", "reduce_sum", "reduce_prod",
    "cumsum", "cumprod",
}  # fmt: skip


def largest_integer(tree: Tree) -> int:
    """The largest size among the integers, if it fits."""
    known = [a for a in jax.tree.leaves(trees.without_keys(tree)) if not trees.is_traced(a)]
    typed = [a if hasattr(a, "dtype") else np.asarray(a) for a in known]
    arrays = [np.asarray(a) for a in typed if a.dtype.kind in "iu" and a.size]
    sizes = [max(int(a.max()), -1 - int(a.min())) for a in arrays if a.dtype != np.uint32]
    if (largest := max(sizes, default=0)) >= 2**31:
        raise InputError(f"the data, params or functions hold integers beyond 32 bits: {REMEDY}")
    return largest


def parts_read(model: Model, data: Tree, roles: Any = slice(None)) -> list:
    """The leaves of a round's data, or of a table, that the loss or the constraint reads."""
    return list(itertools.compress(jax.tree.leaves(data), np.array(model.reads)[roles].any(axis=0)))


def largest_held(problem: Problem, model: Model) -> int:
    """The largest integer in the problem's tables, its params, and what its functions captured."""
    functions, tables = model.functions, problem.stream
    if any(a.dtype == np.int32 for each in functions for a in each.arrays):
        with contextlib.suppress(InputError):  # it cannot run in float64
            wide = tracing.exact(problem) if tables else tracing.widened(problem, model)
            functions = wide.functions
    if type(tables) in (streams.Replay, streams.Bootstrap):
        tables = parts_read(model, tables.data)
    return largest_integer((tables, problem.params, [each.arrays for each in functions]))


def _overflows(fn: Callable, argument: Tree) -> jax.Array:
    """Whether a step on integers leaves their range, as the same step on floats shows."""
    seen = [jnp.bool(False)]

    def rule(eqn: Any, operands: list) -> list:
        if eqn.primitive.name in GROWING and eqn.outvars[0].aval.dtype == np.int32:
            typed = {
                k: v for k, v in eqn.params.items() if k in ("preferred_element_type", "out_dtype")
            }
            shadow = eqn.replace(params=eqn.params | dict.fromkeys(typed))
            (result,) = jaxprs.bind(shadow, *(jnp.asarray(a, "float32") for a in operands))
            seen.append((jnp.abs(result) > 2.0**31).any())
        if eqn.primitive.name == "cond":
            for number, branch in enumerate(eqn.params["branches"]):
                before = len(seen)
                jaxprs.interpret(branch, operands[1:], rule)
                seen[before:] = [flag & (operands[0] == number) for flag in seen[before:]]
        return jaxprs.bind(eqn, *operands)

    jaxprs.interpret(jax.make_jaxpr(fn)(argument), jax.tree.leaves(argument), rule)
    return jnp.stack(seen).any()


@quick_jit
def _wraps(model: Model, ts: jax.Array, data: Tree) -> jax.Array:
    def values(t: jax.Array) -> tuple:
        root, x = np.zeros(2, np.uint32), model.start
        z = model.data_at(root, draws.PROBE_SEED, t, x) if data is None else data
        return model.f(x, z), model.g(x, z)

    return jax.vmap(lambda t: _overflows(values, t))(ts).any()


def require_no_overflow(model: Model, ts: np.ndarray, data: Tree = None) -> None:
    """Try these rounds of the stream, or else this one round's data."""
    # Under the user's own jit or grad, what is traced is unknown, and is taken as 0.
    plain = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype) if trees.is_traced(a) else a, model)
    with jax.ensure_compile_time_eval(), precision.using(np.float32), jax.disable_jit(False):
        if _wraps(plain, ts.astype(np.int32), data):
            raise InputError(
                f"a product of integers in the data or params overflows 32 bits: {REMEDY}"
            )


def require_32_bits(problem: Problem, model: Model) -> None:
    if model.dtype == np.float32 and largest_held(problem, model) >= SAFE:
        ordered = trees.unchecked(tracing.bare(model), stream=streams.in_order(model.stream))
        require_no_overflow(ordered, probes.rounds_to_try(model))
