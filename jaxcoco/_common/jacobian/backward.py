"""The norms of a Jacobian's rows, from one backward pass.

Many constraints end in steps that keep the rows apart, as in ‖B x‖ − b. One pass then serves all
rows, up to the product that mixes them, which leaves J as a scale times rows that runs often share.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco._common import jaxprs
from jaxcoco._common.trees import Tree

MOST_GROUPS = 8  # of joined constraints that are followed one by one


class _Cotangents(NamedTuple):
    """One value of the backward pass, for each of n rows. Without an array, all are 0.

    With an `axis`, row k is `array` at index `first` + k of that axis, and 0 elsewhere.
    Without one, row k is `scale[k] * array[k]`.
    """

    array: Any = None
    axis: int | None = None
    first: int = 0
    scale: Any = 1

    def taken(self, array: jax.Array, axis: int, n: int) -> jax.Array:
        return jnp.moveaxis(array, axis, 0)[self.first : self.first + n]

    def whole(self, n: int, like: Any) -> jax.Array:
        if self.array is None:
            return jnp.zeros((n, *like.shape), like.dtype)
        if self.axis is None:
            return self.array * jnp.reshape(self.scale, (-1, *[1] * (self.array.ndim - 1)))
        index = jax.lax.broadcasted_iota("int32", like.shape, self.axis) - self.first
        return jax.vmap(lambda k: jnp.where(index == k, self.array, 0))(np.arange(n, dtype="i4"))

    def squared_norms(self, n: int) -> jax.Array:
        if self.axis is not None:
            return self.taken(self.array**2, self.axis, n).reshape(n, -1).sum(1)
        return self.scale**2 * (self.array.reshape(n, -1) ** 2).sum(1)


def squared_norms(pull_back: Callable[[jax.Array], Tree], like: Any) -> jax.Array:
    """Those of a function with values `like` these, from its backward pass on a flat vector."""
    ones = jnp.ones(like.size, like.dtype)
    traced = jax.make_jaxpr(pull_back)(ones)

    def follow(first: int, n: int) -> list[jax.Array]:
        cuts: list[int] = []
        rule = functools.partial(_step, n=n, cuts=cuts)
        found = jaxprs.interpret(traced, [_Cotangents(ones, 0, first)], rule)
        if cuts:
            return follow(first, cuts[0]) + follow(first + cuts[0], n - cuts[0])
        return [sum((each.squared_norms(n) for each in found if _is_live(each)), 0 * ones[:n])]

    return jnp.concatenate(follow(0, like.size))


def _is_live(value: Any) -> bool:
    return isinstance(value, _Cotangents) and value.array is not None


def _step(eqn: Any, operands: list, n: int, cuts: list[int]) -> list:
    """One linear equation. Rows that part ways ask for a cut, to be followed apart."""
    name, params = eqn.primitive.name, eqn.params
    linear = [isinstance(a, _Cotangents) for a in operands]
    live = [i for i, a in enumerate(operands) if _is_live(a)]
    if not any(linear):
        return jaxprs.bind(eqn, *operands)
    if not live or cuts:
        return [_Cotangents()] * len(eqn.outvars)
    one: _Cotangents = operands[live[0]]
    arrays = [
        (a.array if _is_live(a) else jnp.zeros(atom.aval.shape, atom.aval.dtype)) if flag else a
        for a, atom, flag in zip(operands, eqn.invars, linear, strict=True)
    ]

    def by_row(arrays: list, axes: list, scale: Any = 1) -> list:
        results = jax.vmap(lambda *a: jaxprs.bind(eqn, *a), axes)(*arrays)
        return [_Cotangents(a, scale=scale) for a in results]

    if one.axis is None and len(live) == 1:
        return by_row(arrays, [0 if i in live else None for i in range(len(arrays))], one.scale)
    if one.axis is not None and all(operands[i][1:3] == one[1:3] for i in live):
        if name == "split" and params["axis"] == one.axis and len(eqn.outvars) <= MOST_GROUPS:
            ends = np.cumsum([0, *params["sizes"]]).tolist()
            cuts += [end - one.first for end in ends if one.first < end < one.first + n]
            parts = zip(jaxprs.bind(eqn, *arrays), ends, ends[1:], strict=False)
            return [
                one._replace(array=a if low <= one.first < high else None, first=one.first - low)
                for a, low, high in parts
            ]
        if (axis := _kept_axis(eqn, live[0], one.axis)) is not None:
            return [one._replace(array=jaxprs.bind(eqn, *arrays)[0], axis=axis)]
        if name in ("reduce_sum", "dot_general"):  # over the rows' axis: each row is one term
            summed = params["dimension_numbers"][0] if name == "dot_general" else [[one.axis]]
            axes = [each[list(summed[live[0]]).index(one.axis)] for each in summed]
            scale = one.taken(one.array, 0, n) if one.array.ndim == 1 else 1
            arrays[live[0]] = jnp.ones_like(one.array) if one.array.ndim == 1 else one.array
            pairs = zip(arrays, axes, strict=True)
            terms = [jnp.expand_dims(one.taken(a, i, n), i + 1) for a, i in pairs]
            return by_row(terms, [0] * len(terms), scale)
    for i in live:
        arrays[i] = operands[i].whole(n, eqn.invars[i].aval)
    return by_row(arrays, [0 if i in live else None for i in range(len(arrays))])


def _kept_axis(eqn: Any, position: int, axis: int) -> int | None:
    """Where an equation puts this axis of an operand, if it keeps the axis's entries apart."""
    name, params = eqn.primitive.name, eqn.params
    old, new = eqn.invars[position].aval.shape, eqn.outvars[0].aval.shape
    kept = None
    if name in jaxprs.ELEMENTWISE:
        kept = axis
    elif name == "broadcast_in_dim":
        kept = params["broadcast_dimensions"][axis]
    elif name == "transpose":
        kept = params["permutation"].index(axis)
    elif name == "reduce_sum" and axis not in params["axes"]:
        return axis - sum(each < axis for each in params["axes"])
    elif name == "dot_general" and axis not in params["dimension_numbers"][0][position]:
        summed, batch = (list(each[position]) for each in params["dimension_numbers"])
        free = [i for i in range(len(old)) if i not in summed + batch]
        start = len(new) - len(free) if position else len(batch)
        return batch.index(axis) if axis in batch else start + free.index(axis)
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        fits = (math.prod(old[:axis]), old[axis])
        return next((i for i in range(len(new)) if (math.prod(new[:i]), new[i]) == fits), None)
    return kept if kept is not None and new[kept] == old[axis] else None
