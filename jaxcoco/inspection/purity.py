"""Refusing a function that gives something else each time: tracing would freeze one answer."""

import collections
import contextlib
import functools
import gc
import pickle
import random
import sys
import types
import uuid
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco import draws
from jaxcoco._common import precision
from jaxcoco._common.capture import Captured, capture
from jaxcoco._common.fingerprint import digest
from jaxcoco._common.memory import recall, remembered_jit
from jaxcoco._common.trees import Tree
from jaxcoco.errors import InputError
from jaxcoco.model import Model
from jaxcoco.problem import place_of
from jaxcoco.streams import JITTED
from jaxcoco.subgradients import inner_point, observe

TRIES = 32  # another thread may use a generator during some of them, but hardly during all
MOST_OBJECTS, MOST_VALUES = 300, 5000  # looked into, and looked at, in the search from a function
LIBRARIES = ("jax", "numpy", "scipy", "optax")
# Packages whose classes hold no setting of a user's.
NO_SETTINGS = {*LIBRARIES, *sys.stdlib_module_names, "flax", "jaxcoco", "jaxlib", "xarray"}
STATEFUL = (np.random.Generator, np.random.RandomState, random.Random)
NAMED = (types.FunctionType, types.BuiltinFunctionType, np.ufunc, JITTED, type)
KEPT_BY_JAX = ("cond", "scan", "while", "remat2", "checkpoint")
IMPURE = (
    "gives something else each time that it is called, as with NumPy's or Python's random numbers, "
    "a counter or an iterator, and one answer would serve every round and seed: draw with "
    "jax.random from the stream's key, or put the data in Replay or Bootstrap"
)


def capture_pure(role: str, source: Any, fn: Callable, *arguments: Tree) -> Captured:
    """`capture`, if a second trace agrees. `source` is the user's own function inside `fn`.

    Two traces of a coin can agree by chance, so the generators within its reach are watched too.
    The parts whose traces JAX keeps are traced again once a number within its reach has changed.
    """
    near = _within_reach(source)
    generators = [each for each in near if type(each) in STATEFUL]

    def trace(salt: str) -> tuple[Captured, bool]:
        before = _states(generators)
        return capture(fn, *arguments, salt=salt), _states(generators) != before

    def confirm() -> None:
        for count in range(TRIES):
            again, drew = trace(uuid.uuid4().hex if kept else "")
            if _sketch(again) != sketch:
                break
            if not drew and (eqns or count == TRIES - 1):  # a bare constant is quick, and suspect
                return
        raise InputError(f"{role}{place_of(source)} {IMPURE}")

    captured, drew = trace("")
    eqns = captured.code.body.eqns
    jitted = any(type(each) is JITTED and not _is_library(each) for each in near)
    if kept := jitted or any(eqn.primitive.name in KEPT_BY_JAX for eqn in eqns):
        captured, drew = trace(_settings_among(near))
    sketch = _sketch(captured)
    if drew:
        confirm()
    else:
        recall(("pure", sketch), confirm, ())
    return captured


@remembered_jit
def _first_rounds(model: Model, *, rounds: int) -> jax.Array:
    def values(t: jax.Array) -> jax.Array:
        z = model.data_at(np.zeros(2, np.uint32), draws.PROBE_SEED, t, model.start)
        seen = z, observe(model, inner_point(model, model.start), z, t, short_cuts=False)
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(seen)])

    return jax.lax.map(values, jnp.arange(1, rounds + 1, dtype="int32"))


def callback_values(model: Model, rounds: int) -> np.ndarray:
    """Where there is a callback, the first rounds' data and values. They must repeat."""
    if not model.code.nonce:
        return np.empty(0)
    with precision.using(model.dtype), jax.disable_jit(False):
        first, second = (np.asarray(_first_rounds(model, rounds=min(rounds, TRIES))) for _ in "12")
    if not np.allclose(first, second, rtol=1e-5, atol=0, equal_nan=True):
        raise InputError(f"a callback in the problem's functions {IMPURE}")
    return first


def _sketch(captured: Captured) -> str:
    """A hash that is quick on a large table, of which it takes a few thousand entries."""
    known = [a for a in captured.arrays if not isinstance(a, jax.core.Tracer)]
    samples = [np.asarray(a).ravel()[:: 1 + a.size // 4096] for a in known]
    return digest(captured.code, captured.numbers, samples)


def _states(generators: list) -> tuple:
    numpys: Any = np.random.get_state(legacy=False)
    words = numpys["state"].pop("key", b"")  # an array is slow to pickle
    return bytes(words), pickle.dumps([numpys, generators]), random.getstate()


def _is_plain(value: Any) -> bool:
    if isinstance(value, jax.Array):
        return isinstance(value, jax.core.Tracer) or not value.is_deleted()
    array = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"
    return array or type(value) in (bool, int, float, str)


def _settings_among(near: list) -> str:
    """A hash of the values. Other objects, such as an enum's members, count by where they came."""
    places = dict[int, int]()

    def mark(each: Any) -> tuple:
        name = getattr(each if isinstance(each, NAMED) else type(each), "__name__", "")
        return places.setdefault(id(each), len(places)), name

    return digest([each if _is_plain(each) else mark(each) for each in near])


def _within_reach(source: Any) -> list:
    """An object comes as often as it is named: a setting may change to another one's number."""
    found, seen = [source], set[int]()
    for place, each in enumerate(found):
        if len(seen) > MOST_OBJECTS or place > MOST_VALUES:
            return found[:place]
        if id(each) not in seen and not _is_plain(each):
            seen.add(id(each))
            with contextlib.suppress(Exception):  # an object may raise anything for a name
                found += _named_by(each)[:MOST_OBJECTS]
    return found


def _package_of(value: Any) -> str:
    return str(getattr(value, "__module__", "")).partition(".")[0]


def _is_library(value: Any) -> bool:
    return _package_of(value) in LIBRARIES


def _members_of(kind: type) -> list:
    """What a user's class and its bases define. Of the special methods, only a call is followed."""
    own = [vars(each) for each in kind.__mro__ if _package_of(each) not in NO_SETTINGS]
    return [a for each in own for name, a in each.items() if name[:2] != "__" or name == "__call__"]


def _named_by(value: Any) -> list:
    """What a function or an object refers to. Libraries are not entered."""
    if isinstance(value, np.ndarray):
        # A long column of names would use up the search.
        return list(value.flat) if value.dtype == object and value.size <= MOST_OBJECTS else []
    if _is_library(value) or isinstance(value, types.ModuleType):
        return []
    if isinstance(value, type):
        return _members_of(value)
    if _package_of(type(value)) == "pandas":
        mixed = value.ndim == 2 and len(set(value.dtypes)) > 1
        return [column.to_numpy() for _, column in value.items()] if mixed else [value.to_numpy()]
    if isinstance(value, types.FunctionType):
        names = [*value.__code__.co_names]
        for inner in value.__code__.co_consts:
            names += getattr(inner, "co_names", ())
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        defaults = value.__defaults__, value.__kwdefaults__
        named = [*cells, *map(value.__globals__.get, names)]
        modules = [vars(each) for each in named if isinstance(each, types.ModuleType)]
        return [*named, *defaults, *(each[n] for each in modules for n in names if n in each)]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, dict | list | tuple):
        return list(value.values() if isinstance(value, dict) else value)
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return [value.__self__, getattr(value, "__func__", None)]
    if isinstance(value, property | staticmethod | classmethod):
        return [value.fget if isinstance(value, property) else value.__func__]
    if hasattr(type(value), "__slots__") or isinstance(value, collections.deque):
        return [*getattr(value, "__dict__", {}).values(), *gc.get_referents(value)]
    return [*vars(value).values(), type(value)]
