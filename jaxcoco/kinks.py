"""Telling when autodiff's slope at a kink may be no subgradient.

At a kink autodiff takes some slope between those of the two sides. That is sound while every kink
that is met bends the function upwards. One that bends it downwards must be cancelled by another if
the function is convex, and the two choices need not cancel: max(u, 0) + log1p(exp(−|u|)) gets the
slope 0 at u = 0, where it is smooth and has the slope ½.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxcoco._common import jaxprs
from jaxcoco._common.trees import Tree

BENDS = {"abs": 1, "max": 1, "relu": 1, "min": -1}  # upwards or downwards
# Which way these bend cannot be told from the step alone.
TESTS = {"ge", "gt", "le", "lt", "sign", "reduce_max", "reduce_min"}
LONGEST_LOOP = 32  # passes of a loop that carries something, which are written out


def _kind(eqn: Any) -> str | None:
    """The name of a step that has a kink."""
    name = eqn.primitive.name
    if name == "custom_jvp_call":  # any other rule of its own is trusted
        inside = jaxprs.equations(eqn.params["call_jaxpr"].eqns)
        name = "relu" if {each.primitive.name for each in inside} - {"jit"} == {"max"} else ""
    has_kink = name in BENDS or name in TESTS
    return name if has_kink and jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating) else None


def _steps(eqns: list) -> Iterator[Any]:
    """Those with kinks, in the order in which `jaxprs.interpret` meets them."""
    for eqn in eqns:
        if eqn.primitive.name == "jit":
            yield from _steps(eqn.params["jaxpr"].eqns)
        elif _kind(eqn):
            yield eqn


def _unrolled(fn: Callable, *arguments: Tree) -> Any:
    """The jaxpr, with the kinks of its branches, maps and short loops brought to the top level."""

    def evaluated(jaxpr: Any, *operands: Any) -> list:
        return jaxprs.interpret(jaxprs.with_consts(jaxpr), operands, rule, lambda value: value)

    def rule(eqn: Any, operands: list) -> list:
        name, params = eqn.primitive.name, eqn.params
        if name not in ("cond", "remat2", "scan") or not any(map(_kind, jaxprs.equations([eqn]))):
            return jaxprs.bind(eqn, *operands)
        if name == "remat2":
            return evaluated(params["jaxpr"], *operands)
        if name == "cond":
            sides = [evaluated(branch, *operands[1:]) for branch in params["branches"]]
            return [jax.lax.select_n(operands[0], *each) for each in zip(*sides, strict=True)]
        fixed, carry, rows = jaxprs.parts_of_scan(params, operands)
        body = functools.partial(evaluated, params["jaxpr"], *fixed)
        if not carry:
            return jax.vmap(body, axis_size=params["length"])(*rows)
        if not 0 < params["length"] <= LONGEST_LOOP:
            return jaxprs.bind(eqn, *operands)
        items, order = list[list](), slice(None, None, -1 if params["reverse"] else 1)
        for i in range(params["length"])[order]:
            results = body(*carry, *(each[i] for each in rows))
            carry, items = results[: len(carry)], [*items, results[len(carry) :]]
        return [*carry, *map(jnp.stack, zip(*items[order], strict=True))]

    traced = jax.make_jaxpr(fn)(*arguments)
    return jax.make_jaxpr(functools.partial(evaluated, traced))(*jax.tree.leaves(arguments))


def _ties(traced: Any, x: Tree, weight: Any) -> list[tuple[jax.Array, Any]]:
    """For each such step: where it is on its kink, and the slope of the total in its result."""

    def total(nudges: list) -> tuple:
        ties, pending = [], iter(nudges)

        def rule(eqn: Any, operands: list) -> list:
            results = jaxprs.bind(eqn, *operands)
            if not (kind := _kind(eqn)):
                return results
            if kind.startswith("reduce"):
                axes = eqn.params["axes"]
                ties.append((operands[0] == jnp.expand_dims(results[0], axes)).sum(axes) > 1)
            else:
                ties.append(jnp.equal(*[*operands, 0][:2]))
            return results if (nudge := next(pending)) is None else [results[0] + nudge]

        (values,) = jaxprs.interpret(traced, jax.tree.leaves(x), rule, wrap=lambda value: value)
        return values.sum(), ties

    results = [eqn.outvars[0].aval for eqn in _steps(traced.eqns)]
    nudges = [None if a.dtype == bool else jnp.zeros(a.shape, a.dtype) for a in results]
    pulled: Any = jax.vjp(total, nudges, has_aux=True)
    value, back, ties = pulled
    return list(zip(ties, back(jnp.asarray(weight, value.dtype))[0], strict=True))


def that_can_meet(fn: Callable, x: Tree, *others: Tree) -> tuple[int, ...]:
    """The numbers of the kinks that x moves and that the slope feels, if there are two or more."""
    pieces = len(jax.tree.leaves(x))
    if len(kinds := [*map(_kind, _steps(_unrolled(fn, x, *others).eqns))]) < 2:
        return ()

    def found(x: Tree, weight: jax.Array, *others: Tree) -> list:
        pairs = _ties(_unrolled(lambda x: fn(x, *others), x), x, weight)
        return [(tie, weight if slope is None else slope) for tie, slope in pairs]

    reads = functools.partial(jaxprs.inputs_read, jax.make_jaxpr(found)(x, 1.0, *others))
    live = [
        k for k in range(len(kinds)) if any(reads([2 * k])[:pieces]) and reads([2 * k + 1])[pieces]
    ]
    alike = len(names := {kinds[k] for k in live}) < 2 and names <= TESTS
    return () if len(live) < 2 or alike else tuple(live)


def slope_in_doubt(fn: Callable, x: Tree, numbers: tuple[int, ...]) -> jax.Array:
    """Whether x is on a kink that bends downwards, or on a test and a kink of another kind."""
    traced = _unrolled(fn, x)
    kinds, pairs = [*map(_kind, _steps(traced.eqns))], _ties(traced, x, 1)
    doubt, met = jnp.bool(False), dict[Any, Any]()
    for kind, (tie, slope) in ((kinds[k], pairs[k]) for k in numbers):
        met[kind] = met.get(kind, False) | tie.any()
        if kind in BENDS:
            doubt |= (tie & (BENDS[kind] * slope < 0)).any()
    for one, other in itertools.combinations(met, 2):
        if {one, other} & TESTS:
            doubt |= met[one] & met[other]
    return doubt
