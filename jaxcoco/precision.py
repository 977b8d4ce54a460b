"""Working in float32 or float64 for a while, whatever JAX is set to."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco.errors import InputError


def chosen(dtype: Any) -> np.dtype:
    """The dtype of a run: by default whatever JAX is set to."""
    with contextlib.suppress(TypeError):
        found = np.dtype(jnp.result_type(float) if dtype is None else dtype)
        if found in (np.float32, np.float64):
            return found
    raise InputError(f'dtype must be "float32" or "float64", not {dtype!r}')


def using(dtype: Any) -> Any:
    """A context in which this thread's JAX has this precision."""
    if np.dtype(dtype) != chosen(None):
        _keep_precisions_apart()
    return jax.enable_x64(np.dtype(dtype) == np.float64)


@functools.cache
def _keep_precisions_apart() -> None:
    """Mend a fault of JAX 0.10 to 0.12, where it is present.

    JAX remembers the converted copy of a NumPy array without the precision that it was made for.
    A function that captures such an array and is traced in both then fails to compile, or silently
    computes with float32 numbers. This installs the same conversion without the memory.
    """
    with contextlib.suppress(ImportError):
        from jax._src.dtypes import canonicalize_value, register_canonicalize_value_handler
        from jax._src.literals import TypedNdArray

        array, copies = np.ones(2), []
        for wide in (False, True):
            with jax.enable_x64(wide):
                copies.append(canonicalize_value(array))
        if copies[0].dtype != copies[1].dtype:
            return
        register_canonicalize_value_handler(
            np.ndarray,
            lambda a: TypedNdArray(np.asarray(a, jax.dtypes.canonicalize_dtype(a.dtype))),
        )
