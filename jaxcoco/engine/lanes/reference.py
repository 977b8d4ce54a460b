"""One round of some runs as XLA compiles it, from the jaxprs that a kernel was made of."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco._common import compiling, jaxprs, trees
from jaxcoco.engine.lanes.loop import Traced
from jaxcoco.engine.plan import Arrays
from jaxcoco.round import FOLD

# These pick, move or compare numbers, so every compiler gives the same bits for them.
EXACT = {
    "abs", "argmax", "argmin", "bitcast_convert_type", "broadcast_in_dim", "ceil", "clamp",
    "concatenate", "convert_element_type", "copy", "dynamic_slice", "dynamic_update_slice", "eq",
    "floor", "gather", "ge", "gt", "is_finite", "le", "lt", "max", "min", "ne", "neg", "pad",
    "reduce_max", "reduce_min", "reshape", "rev", "round", "select_n", "sign", "slice", "sort",
    "split", "squeeze", "stack", "stop_gradient", "top_k", "transpose", "unstack",
}  # fmt: skip
ULPS = 4


class Reference:
    """It takes the job's leaves, the seeds, the state's leaves and the round.

    All but the round and the leaves that are not swept lead with an axis of `runs`. It gives the
    first state, the state after the round and its recorded row by name, and which runs have failed.
    """

    def __init__(self, traced: Traced, swept: list[bool], runs: int) -> None:
        self.traced, self.swept = traced, swept
        self.device = jax.local_devices(backend="cpu")[0]
        place = jax.sharding.make_single_device_sharding(self.device)

        def like(aval: Any, *lead: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*lead, *aval.shape), aval.dtype, sharding=place)

        avals, count = traced.round.in_avals, len(swept)
        job = [like(aval, *[runs] * own) for aval, own in zip(avals, swept, strict=False)]
        seeds, *state = (like(aval, runs) for aval in avals[count:-1])
        self.shapes = job, seeds, state, like(avals[-1])
        self.plain = self._compiled(functools.partial(self._of_runs, _evaluated), *self.shapes)

    def __call__(self, *arguments: Any) -> tuple[Arrays, np.ndarray]:
        return jax.tree.map(np.asarray, self.plain(*arguments))

    def rounded_otherwise(self, *arguments: Any) -> tuple[Arrays, np.ndarray]:
        """With the operands of each inexact step moved in their last bits, by a trial's number."""
        return jax.tree.map(np.asarray, self._noisy(*arguments[:-1], np.int32(arguments[-1])))

    @functools.cached_property
    def _noisy(self) -> Callable:
        def noisy(job: list, seeds: Any, state: list, t: Any, trial: Any) -> tuple:
            return self._of_runs(_with_noise(trial), job, seeds, state, t)

        return self._compiled(noisy, *self.shapes, self.shapes[-1])

    def _compiled(self, fn: Callable, *shapes: Any) -> Callable:
        def jaxcoco_reference(*arguments: Any) -> tuple:
            return fn(*arguments)

        options = compiling.accepted(compiling.SOON, self.device)
        return jax.jit(jaxcoco_reference).lower(*shapes).compile(options)

    def _of_runs(self, evaluate: Callable, job: list, seeds: Any, state: list, t: Any) -> tuple:
        traced, names = self.traced, list(self.traced.state)

        def of_one(own: tuple) -> tuple:
            cell, seed, before = iter(own[0]), *own[1:]
            leaves = [next(cell) if flag else a for a, flag in zip(job, self.swept, strict=True)]
            after = evaluate(traced.round, [*leaves, seed, *before, t])[: len(names)]
            after = trees.select(t % FOLD == 0, evaluate(traced.fold, after), after)
            named = {
                "first": dict(zip(names, evaluate(traced.first, [*leaves, seed]), strict=True)),
                "run": dict(zip(names, after, strict=True)),
                "rows": dict(zip(traced.recorded, evaluate(traced.row, after), strict=True)),
            }
            failed = evaluate(traced.failed, after)[0] | (named["run"]["failed_at"] > 0)
            return trees.by_path(named), failed

        return jax.lax.map(of_one, (list(itertools.compress(job, self.swept)), seeds, state))


def _evaluated(closed: Any, arguments: list) -> list:
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *arguments)


def _with_noise(trial: jax.Array) -> Callable:
    """An evaluation as another compiler's might be, which orders sums and fuses steps otherwise."""
    serial = itertools.count(1)

    def moved(value: jax.Array) -> jax.Array:
        if trees.is_key(value) or not jnp.issubdtype(value.dtype, jnp.floating):
            return value
        bits = jnp.arange(value.size, dtype="uint32").reshape(value.shape)
        bits += trial.astype("uint32") * np.uint32(0x9E3779B9) + np.uint32(
            next(serial) << 16 & 2**32 - 1
        )
        for _ in range(2):
            bits = (bits ^ bits >> 15) * np.uint32(0x85EBCA6B)
        share = (bits >> 16).astype(value.dtype) / 2**15 - 1
        return value * (1 + ULPS * jnp.finfo(value.dtype).eps * share)

    def rule(eqn: Any, operands: list) -> list:
        return jaxprs.bind(
            eqn, *(operands if eqn.primitive.name in EXACT else map(moved, operands))
        )

    return lambda closed, arguments: jaxprs.interpret(closed, arguments, rule)
