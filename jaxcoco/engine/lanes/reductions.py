"""Primitives that go along an axis: reductions, products, running totals and sorting."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcoco._common.sizes import power_of_two
from jaxcoco.engine.lanes import views
from jaxcoco.engine.lanes.arithmetic import converted, greater, in_total_order, lesser
from jaxcoco.engine.lanes.assembly import BOOL, Routine, Value, choose
from jaxcoco.engine.lanes.fusion import Fused
from jaxcoco.engine.lanes.nests import grid
from jaxcoco.engine.lanes.storage import Index
from jaxcoco.engine.lanes.tensors import Pass, Reader, Tensor, full, procedure, stand_in

JOINS: dict[str, Callable] = {
    "sum": operator.add, "prod": operator.mul, "max": greater, "min": lesser, "or": operator.or_,
    "and": operator.and_, "xor": operator.xor,
}  # fmt: skip


def _neutral(name: str, dtype: np.dtype) -> Any:
    if name not in ("max", "min"):
        return {"prod": 1, "and": -1}.get(name, 0)
    if dtype.kind in "iu":
        return getattr(np.iinfo(dtype), "min" if name == "max" else "max")
    return name == "min" if dtype == BOOL else -np.inf if name == "max" else np.inf


def reduced(name: str, x: Tensor, axes: Sequence[int]) -> Tensor:
    shape = tuple(size for axis, size in enumerate(x.shape) if axis not in axes)
    if not x.size:
        return full(shape, _neutral(name, x.dtype), x.dtype)
    if all(x.shape[axis] == 1 for axis in axes):
        return views.reshaped(x, shape)
    total, neutral = Tensor(shape, x.dtype, [x]), _neutral(name, x.dtype)
    total.passes = [Pass(x, total, axes=tuple(axes), join=JOINS[name], neutral=neutral)]
    return total


def retyped(x: Tensor, dtype: Any) -> Tensor:
    convert = functools.partial(converted, new_dtype=dtype)
    return x if x.dtype == dtype else views.entrywise(convert, [x], dtype)


def contracted(left: Tensor, right: Tensor, numbers: Sequence, dtype: np.dtype) -> Tensor:
    """dot_general, as a sum of products along the axes (batch, left, right, summed)."""
    sizes, labels = dict[tuple, int](), []
    for side, (x, summed, batch) in enumerate(zip((left, right), *numbers, strict=True)):
        own = {axis: (1 + side, axis) for axis in range(len(x.shape))}
        own |= {axis: (0, place) for place, axis in enumerate(batch)}
        own |= {axis: (3, place) for place, axis in enumerate(summed)}
        labels.append(list(own.values()))
        sizes.update(zip(own.values(), x.shape, strict=True))
    order = sorted(sizes)
    factors = [
        views.broadcast(retyped(x, dtype), [sizes[a] for a in order], list(map(order.index, own)))
        for x, own in zip((left, right), labels, strict=True)
    ]
    axes = [place for place, label in enumerate(order) if label[0] == 3]
    return reduced("or" if dtype == BOOL else "sum", views.entrywise(operator.mul, factors), axes)


def first_extreme(name: str, x: Tensor, axis: int, dtype: np.dtype) -> Tensor:
    """The place of the first largest or smallest entry, or of the first NaN."""
    others = [each for each in range(len(x.shape)) if each != axis]
    best = views.broadcast(reduced(name, x, [axis]), x.shape, others)

    def place_if_best(x: Value, best: Value, place: Value) -> Value:
        return choose(x.equals(best) | x.differs(x), place, np.iinfo(dtype).max)

    places = views.entrywise(place_if_best, [x, best, views.iota(x.shape, axis, dtype)], cost=3)
    return reduced("min", places, [axis])


def _lines(routine: Routine, shape: tuple, axis: int) -> Any:
    """Loops over the other axes. Each gives a function from a place on this one to a point."""
    others = {each: size for each, size in enumerate(shape) if each != axis}
    for (place,) in grid(routine, others):
        yield lambda i, place=place: tuple(place.get(a, Index(i)) for a in range(len(shape)))


def running(name: str, x: Tensor, axis: int, reverse: bool) -> Tensor:
    result, size = Tensor(x.shape, x.dtype, varying=x.varying), x.shape[axis]
    exact = float if name in ("sum", "prod") and x.dtype.kind == "f" else x.dtype

    def fill(routine: Routine) -> None:
        for at in _lines(routine, x.shape, axis):
            total = routine.variable(exact, result.storage.lanes(routine), _neutral(name, x.dtype))
            with routine.counting(0, size) as i:
                point = at(size - 1 - i if reverse else i)
                total.set(JOINS[name](total.get(), Reader(routine)(x, point).astype(exact)))
                result.store(point, total.get().astype(x.dtype))

    return procedure([x], [result], fill)[0]


def _rank(x: Value) -> Value:
    """JAX sorts every NaN last, and −0 as 0."""
    if x.dtype.kind != "f":
        return x
    return in_total_order(choose(x.differs(x), np.nan, choose(x.equals(0), 0, x)))


def _is_before(left: list[Value], right: list[Value]) -> Value:
    before = left[-1] < right[-1]
    for a, b in zip(left[-2::-1], right[-2::-1], strict=True):
        before = (a < b) | (a.equals(b) & before)
    return before


def in_sorted_order(keys: Sequence[Tensor], arrays: Sequence[Tensor], axis: int) -> list[Tensor]:
    """The arrays, sorted stably by keys that are integers.

    Batcher's merge exchange (Knuth, volume 3, algorithm 5.2.2M) has no branch on the data.
    """
    shape, size = keys[0].shape, keys[0].shape[axis]
    inputs = [*keys, views.iota(shape, axis, "int32"), *arrays]
    work = [Tensor(shape, a.dtype, varying=any(a.varying for a in inputs)) for a in inputs]
    top, ranked = power_of_two(size) // 2, len(keys) + 1

    def exchange(routine: Routine, low: tuple, high: tuple) -> None:
        first, second = ([each.load(routine, point) for each in work] for point in (low, high))
        swap = _is_before(second[:ranked], first[:ranked])
        for each, a, b in zip(work, first, second, strict=True):
            each.store(low, choose(swap, b, a))
            each.store(high, choose(swap, a, b))

    def merge(routine: Routine, at: Callable, p: Value, q: Value, is_first: Value) -> None:
        gap, low = choose(is_first, p, q - p), choose(is_first, 0, p)
        count = routine.variable("int64", start=0)

        def place() -> Value:
            return count.get() + (count.get() & -p) + low  # the next i whose bit p is as in `low`

        with routine.as_long_as(lambda: place() + gap < size):
            exchange(routine, at(place()), at(place() + gap))
            count.set(count.get() + 1)

    def fill(routine: Routine) -> None:
        Fused(routine, list(zip(work, map(stand_in, inputs), strict=True))).finish()
        for at in _lines(routine, shape, axis):
            with routine.counting(0, top.bit_length()) as i, routine.counting(0, i + 1) as j:
                p, q = (routine.number(top) >> by for by in (i, greater(j - 1, 0)))
                merge(routine, at, p, q, j.equals(0))

    return procedure(inputs, work[ranked:], fill)


def ranks_of(x: Tensor, rank: Callable = _rank) -> Tensor:
    return views.entrywise(rank, [x], f"i{x.dtype.itemsize}" if x.dtype.kind == "f" else x.dtype)


def largest_few(x: Tensor, k: int, axis: int) -> list[Tensor]:
    falling = ranks_of(x, lambda value: ~in_total_order(value))
    ordered = in_sorted_order([falling], [x, views.iota(x.shape, axis, "int32")], axis)
    return [views.sliced(each, {axis: range(k)}) for each in ordered]
