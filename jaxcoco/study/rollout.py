"""One run as a pure function, for the user's own jit, vmap and grad."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcoco import draws, streams
from jaxcoco._common import checks, memory, precision, trees
from jaxcoco._common.fingerprint import Code
from jaxcoco._common.trees import Tree
from jaxcoco.algorithms.base import Algorithm
from jaxcoco.inspection import contracts, integers, probes, tracing
from jaxcoco.inspection.measures import captured_metrics
from jaxcoco.metrics import Metrics
from jaxcoco.problem import Problem, check_rounds
from jaxcoco.round import Run, drawn, first_run, fold, play
from jaxcoco.subgradients import observe_safely


class Rollout(NamedTuple):
    """Totals after the last round. They mean what the variables of `simulate`'s result mean."""

    loss: jax.Array
    violation: jax.Array
    hard_violation: jax.Array
    queue: jax.Array
    multiplier: jax.Array
    final_decision: Tree
    average_decision: Tree


def rollout(
    problem: Problem,
    algorithm: Algorithm,
    *,
    rounds: int,
    seed: int | jax.Array = 0,
    key: int | jax.Array = 0,
) -> Rollout:
    """Play one run as a pure function, for your own `jax.jit`, `jax.vmap` and `jax.grad`.

    It can be differentiated with respect to `params`, the data, the start and the algorithm's
    numbers. The backward pass recomputes stretches of rounds, so its memory grows as √rounds.
    A rule with a proximal step, such as `Recoo`, `Mosp` or `YuNeely`, cannot be differentiated.

    Args:
        problem: What to learn, without Sweeps. It is played in JAX's current precision.
        algorithm: The rule, without Sweeps.
        rounds: The horizon.
        seed: Which of the runs of `simulate` this is.
        key: Selects the random numbers, as in `simulate`.

    Returns:
        A named tuple of the final `loss`, `violation`, `hard_violation`, `queue`, `multiplier`,
        `final_decision` and `average_decision`.

    Examples:
        >>> import jax, jaxcoco as coco
        >>> def violation(rate):
        ...     problem, rule = coco.catalog.scalar_budget(), coco.ScaleFree(rate=rate)
        ...     return coco.rollout(problem, rule, rounds=100).violation
        >>> bool(jax.grad(violation)(0.3) < 0)
        True

    References:
        docs/ecosystem.md, "Gradients through a run".
    """
    rounds = check_rounds(problem, rounds)
    checks.no_sweeps("rollout", "jax.vmap", algorithm, problem.params)
    if not trees.is_traced(seed):
        streams.check_seeds(problem.stream, (seed := checks.count("seed", seed, least=0)) + 1)
    return rollout_until(rounds, problem, algorithm, rounds, seed, key, silent=False)[0]


def rollout_until(
    last: int,
    problem: Problem,
    algorithm: Algorithm,
    horizon: int,
    seed: Any = 0,
    key: Any = 0,
    silent: bool = True,
    metrics: Metrics | None = None,
) -> tuple[Rollout, Run]:
    """The first rounds of a run. If `silent`, the user's functions do not print."""
    dtype = precision.chosen(None)
    with precision.using(dtype), memory.trimmed():
        integers.require_32_bits(problem, model := tracing.model_of(problem, dtype))
        root, metrics = draws.root_of(key), captured_metrics(metrics or {}, problem, model)
        job = contracts.job_of(probes.estimated(model), algorithm, root, horizon, metrics)
        job = job if silent else tracing.debuggable(job, problem)
        return _rollout(*job.flattened(), seed, rounds=last)


@memory.remembered_jit
def _rollout(code: Code, leaves: list, seed: Any, *, rounds: int) -> tuple[Rollout, Run]:
    job, length = code.body.unflatten(leaves), math.isqrt(rounds - 1) + 1

    def play_round(run: Run, t: jax.Array) -> tuple:
        within = jnp.minimum(t, rounds)
        after = fold(play(job, seed, *drawn(job, seed, run, within), within, observe_safely)[0])
        return trees.select(t <= rounds, after._replace(peaks=run.peaks), run), None

    @jax.checkpoint
    def stretch(run: Run, offset: jax.Array) -> tuple:
        return jax.lax.scan(play_round, run, offset + jnp.arange(1, length + 1, dtype="int32"))

    run, _ = jax.lax.scan(
        stretch, first_run(job, seed), jnp.arange(0, rounds, length, dtype="int32")
    )
    totals = run.totals.value
    each = totals["violation"], totals["hard_violation"], *run.duals
    signed, hard, queue, multiplier = (a.reshape(job.model.constraint_shape) for a in each)
    average = jax.tree.map(lambda leaf: leaf / rounds, totals["decision"])
    return Rollout(totals["loss"], signed, hard, queue, multiplier, run.learner.x, average), run
