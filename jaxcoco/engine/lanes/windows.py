"""Convolutions and sliding sums, with a shifted slice of the signal for each place in a window."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

WRITTEN_OUT = 128  # places. A larger window gets a loop


def convolved(out: Any, signal: jax.Array, kernel: jax.Array, **params: Any) -> jax.Array:
    *orders, result_order = params["dimension_numbers"]
    signal, kernel = (a.transpose(each) for a, each in zip((signal, kernel), orders, strict=True))
    signal = _padded(signal, params["padding"], params["lhs_dilation"])
    groups, shape = params["feature_group_count"], [out.shape[axis] for axis in result_order]
    signal = signal.reshape(len(signal), groups, -1, *signal.shape[2:])
    kernel = kernel.reshape(groups, -1, *kernel.shape[1:])

    def term(cut: jax.Array, place: tuple) -> jax.Array:
        return jnp.einsum("ngi...,goi->ngo...", cut, kernel[..., *place])

    steps = params["rhs_dilation"], params["window_strides"]
    total = _over_window(term, signal, kernel.shape[3:], *steps, shape[2:])
    return total.reshape(shape).transpose(np.argsort(result_order)).astype(out.dtype)


def summed(out: Any, x: jax.Array, window_dimensions: tuple, **params: Any) -> jax.Array:
    x = _padded(x, params["padding"], params["base_dilation"])
    steps = params["window_dilation"], params["window_strides"]
    return _over_window(lambda cut, _: cut, x, window_dimensions, *steps, out.shape)


def _padded(x: jax.Array, padding: Sequence, gaps: Sequence[int]) -> jax.Array:
    """Along its last axes."""
    own = [(low, high, gap - 1) for (low, high), gap in zip(padding, gaps, strict=True)]
    return lax.pad(x, x.dtype.type(0), [(0, 0, 0)] * (x.ndim - len(own)) + own)


def _over_window(
    term: Callable, x: jax.Array, window: tuple, gaps: tuple, steps: tuple, shape: Sequence[int]
) -> jax.Array:
    """The sum of `term(slice, place)`. The slices of x have this shape along their last axes."""

    def at(place: tuple) -> jax.Array:
        cut = x
        for axis, (i, gap, step, n) in enumerate(zip(place, gaps, steps, shape, strict=True)):
            axis, span = axis + x.ndim - len(window), (n - 1) * step + 1
            if isinstance(i, int):
                cut = lax.slice_in_dim(cut, i * gap, i * gap + span, step, axis)
            else:
                cut = lax.dynamic_slice_in_dim(cut, i * gap, span, axis)
                cut = lax.slice_in_dim(cut, 0, span, step, axis)
        return term(cut, place)

    if (count := math.prod(window)) <= WRITTEN_OUT:
        return functools.reduce(lax.add, map(at, np.ndindex(window)))
    first = at((0,) * len(window))
    return lax.fori_loop(1, count, lambda i, total: total + at(jnp.unravel_index(i, window)), first)
