"""Caches that are keyed by what a function computes, not by which Python object it is.

A rebuilt lambda or optimiser then compiles nothing, and a function whose global variable has
changed is never served its old code.
"""

import hashlib
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.extend.core as core
import numpy as np

from jaxcoco.trees import Tree, is_key


def digest(*parts: Any) -> str:
    """A hash of jaxprs, arrays, containers of them, and anything else by its repr."""
    hasher = hashlib.sha256()
    for chunk in _chunks(parts):
        hasher.update(chunk.encode() if isinstance(chunk, str) else chunk)
    return hasher.hexdigest()[:32]


def equations(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def _chunks(value: Any) -> Iterator[Any]:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        yield from _chunks(getattr(value, "consts", ()))
        yield from _jaxpr_chunks(getattr(value, "jaxpr", value))
    elif isinstance(value, list | tuple):
        yield f"({len(value)}"
        for item in value:
            yield from _chunks(item)
    elif isinstance(value, dict):
        yield from _chunks(sorted(value.items()))
    elif isinstance(value, jax.core.Tracer):  # captured under the user's own jit: like nothing else
        yield uuid.uuid4().hex
    elif isinstance(value, jax.Array) and is_key(value):
        yield from _chunks(jax.random.key_data(value))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.ascontiguousarray(value)
        yield f"{array.dtype.str}{array.shape}"
        yield array.ravel().view(np.uint8)
    else:
        yield f"{value!r},"


def _jaxpr_chunks(jaxpr: Any) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def names(variables: list) -> Iterator[Any]:
        for variable in variables:
            if isinstance(variable, core.Literal):
                yield from _chunks(variable.val)
            else:
                yield f"v{numbers.setdefault(variable, len(numbers))}{variable.aval.str_short()}"

    yield from names([*jaxpr.constvars, *jaxpr.invars])
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        # A custom derivative is a Python object; its effect is in the gradient that is traced too.
        custom = eqn.primitive.name.startswith("custom_")
        yield from _chunks(list(core.jaxprs_in_params(eqn.params)) if custom else eqn.params)
        yield from names([*eqn.invars, *eqn.outvars])
    yield from names(jaxpr.outvars)


class _Structure:
    def __init__(self, treedef: Any, identity: str) -> None:
        self.treedef, self.identity = treedef, identity

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: Any) -> bool:
        return self.identity == getattr(other, "identity", None)


@jax.tree_util.register_pytree_node_class
class Pinned:
    """A pytree whose structure `jax.jit` recognises by `identity`, whatever functions it holds."""

    def __init__(self, tree: Tree, identity: str) -> None:
        self.tree, self.identity = tree, identity

    def tree_flatten(self) -> tuple[list, _Structure]:
        leaves, treedef = jax.tree.flatten(self.tree)
        return leaves, _Structure(treedef, self.identity)

    @classmethod
    def tree_unflatten(cls, structure: _Structure, leaves: list) -> "Pinned":
        return cls(structure.treedef.unflatten(leaves), structure.identity)


class Memo:
    """Keeps the last `size` values. Threads that want the same one wait for the first."""

    def __init__(self, size: int) -> None:
        self.size, self.lock = size, threading.Lock()
        self.entries: OrderedDict[Hashable, tuple[threading.Lock, list]] = OrderedDict()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self.lock:
            lock, box = self.entries.setdefault(key, (threading.Lock(), []))
            self.entries.move_to_end(key)
            if len(self.entries) > self.size:
                self.entries.popitem(last=False)
        with lock:
            if not box:
                box.append(make())
            return box[0]
