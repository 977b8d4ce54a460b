"""The compiled loop that takes one tile of runs through a stretch of rounds.

Every array ends with the axes (round, cell, seed) of `lanes`. Data is drawn a block of rounds at a
time, once for all cells. The quick kernel trusts autodiff and stops after a block in which some
number is not finite. The careful one, compiled only then, plays that block again: it repairs
subgradients, marks failures, and stops after a block that needed no repair.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcoco import trees
from jaxcoco.algorithms.base import Duals
from jaxcoco.engine import draws
from jaxcoco.engine.lanes import AXES, lift, over_lanes, widen
from jaxcoco.engine.subgradients import is_whole, observe, repair
from jaxcoco.engine.tracing import context_of
from jaxcoco.problem import Problem
from jaxcoco.trees import Node, Sum, Tree, static

# Totals are plain sums over this many rounds, and compensated sums of those.
FOLD = 32


class Job(Node):
    """One algorithm on one problem, with its constants and comparator filled in."""

    problem: Problem
    algorithm: Any
    root: Any
    horizon: Any
    constraints: int = static()
    threefry: bool = static()
    keep_decisions: bool = static()


class Totals(NamedTuple):
    loss: Any
    regret: Any
    violation: Any
    hard_violation: Any
    decision: Any


class Peaks(NamedTuple):
    squared_loss_grad: Any
    squared_constraint_grad: Any
    constraint: Any


class Run(NamedTuple):
    """All that a run carries between rounds. Checkpoints hold it under these names."""

    learner: Any
    duals: Duals
    recent: Totals
    totals: Sum
    peaks: Peaks
    failed_at: jax.Array
    comparator_residual: jax.Array | None
    played: Tree


def first_run(job: Job) -> Run:
    """One run before round 1."""
    x = job.problem.start
    zero, each = (jnp.zeros(shape, trees.dtype_of(x)) for shape in ((), (job.constraints,)))
    nothing = Totals(zero, zero, each, each, jax.tree.map(jnp.zeros_like, x))
    return Run(
        learner=job.algorithm.init(x, context_of(job.problem, job.constraints, job.horizon)),
        duals=Duals(each, each),
        recent=nothing,
        totals=Sum(nothing, nothing),
        peaks=Peaks(zero, zero, zero),
        failed_at=jnp.int32(0),
        comparator_residual=zero - jnp.inf if job.problem.setting == "adversarial" else None,
        played=x if job.keep_decisions else None,
    )


def _draw(job: Job, seed: jax.Array, t: jax.Array, x: Tree) -> Tree:
    return job.problem.draw(draws.round_key(job.root, seed, t, job.threefry), t, x)


def _play(job: Job, run: Run, z: Tree, t: jax.Array, *, careful: bool) -> tuple[Run, Any]:
    """One round of one run, and whether it needed a repair."""
    problem, x, repaired = job.problem, run.learner.x, None
    feedback = observe(problem, x, z, t)
    if careful:
        repaired = ~is_whole(feedback) & (run.failed_at == 0)
        feedback = repair(problem, x, z, feedback)
    context = context_of(problem, job.constraints, job.horizon)
    learner, duals = job.algorithm.step(run.learner, feedback, context)

    f, g = feedback.loss, feedback.constraint
    terms = Totals(f, f - problem.f(problem.comparator, z), g, jnp.maximum(g, 0), x)
    sizes = Peaks(
        trees.squared_norm(feedback.loss_grad),
        feedback.squared_constraint_grad().max(),
        jnp.abs(g).max(),
    )
    run = run._replace(
        learner=learner,
        duals=Duals(*duals),
        recent=jax.tree.map(jnp.add, run.recent, terms),
        peaks=jax.tree.map(jnp.maximum, run.peaks, sizes),
        played=x if job.keep_decisions else None,
    )
    if run.comparator_residual is not None:
        residual = jnp.maximum(run.comparator_residual, problem.g(problem.comparator, z).max())
        run = run._replace(comparator_residual=residual)
    if careful:
        run = run._replace(failed_at=jnp.where(_just_failed(run), t, run.failed_at))
    return run, repaired


def _just_failed(run: Run) -> jax.Array:
    watched = run.learner.x, run.duals, run.recent.loss, run.totals.value.loss, run.peaks
    return ~trees.all_finite(watched) & (run.failed_at == 0)


def _fold(run: Run, due: jax.Array) -> Run:
    sums = jax.tree.map(lambda *a: Sum(*a[:2]).plus(a[2]), *run.totals, run.recent)
    totals = jax.tree.transpose(jax.tree.structure(run.recent), None, sums)
    emptied = jax.tree.map(jnp.zeros_like, run.recent)
    totals, recent = trees.select(due, (totals, emptied), (run.totals, run.recent))
    return run._replace(totals=totals, recent=recent)


def totals_of(run: Run) -> Totals:
    return jax.tree.map(
        lambda total, excess, recent: total + (recent - excess), *run.totals, run.recent
    )


def row_of(run: Run) -> dict[str, Tree]:
    """What is kept at a recorded round."""
    return {**totals_of(run)._asdict(), **run.duals._asdict(), "decision": run.played}


def _for_cells(job: Job, cells: jax.Array) -> Job:
    return jax.tree.map(lambda leaf: leaf if leaf.shape[-2] == 1 else leaf[..., cells, :], job)


def advance(
    job: Job,
    cells: jax.Array,
    seeds: jax.Array,
    run: Run,
    done: jax.Array,
    until: jax.Array,
    record: jax.Array,
    *,
    block: int,
    draw_ahead: bool,
    careful: bool,
) -> tuple:
    """Play the rounds after `done`, up to `until` or until the other kernel should take over.

    `record` lists the next rounds to keep, and ends with one beyond `until`. Returns the runs, the
    rounds done, whether to change kernels, and a row for each entry of `record` that was reached.
    """
    job, lanes = _for_cells(job, cells), (1, len(cells), len(seeds))
    seeds = seeds.reshape(1, 1, -1)

    def play_block(state: tuple) -> tuple:
        run, done, _, rows, slot = state
        offset = done // block * block
        end = jnp.minimum(offset + block, until)
        ts = (offset + 1 + jnp.arange(block, dtype="int32")).reshape(-1, 1, 1)
        zs = over_lanes(_draw, job, seeds, ts, job.problem.start) if draw_ahead else None

        def play_round(done: jax.Array, pair: tuple) -> tuple:
            run, repairs = pair
            t = lift(done + 1)
            if not draw_ahead:
                z = over_lanes(_draw, job, seeds, t, run.learner.x)
            else:
                z = jax.tree.map(
                    lambda leaf: lax.dynamic_index_in_dim(
                        leaf, done - offset, leaf.ndim - AXES, allow_negative_indices=False
                    ),
                    zs,
                )
            run, repaired = over_lanes(functools.partial(_play, careful=careful), job, run, z, t)
            run = jax.tree.map(lambda leaf: widen(leaf, lanes), run)
            return run, (repairs | repaired.any() if careful else None)

        def play_stretch(state: tuple) -> tuple:
            run, repairs, done, rows, slot = state
            stop = jnp.minimum(jnp.minimum(end, record[slot]), (done // FOLD + 1) * FOLD)
            run, repairs = lax.fori_loop(done, stop, play_round, (run, repairs))
            run = _fold(run, stop % FOLD == 0)
            rows = jax.tree.map(
                lambda kept, row: lax.dynamic_update_index_in_dim(kept, row, slot, 0),
                rows,
                row_of(run),
            )
            return run, repairs, stop, rows, slot + (stop == record[slot]).astype("int32")

        start = run, jnp.bool(False) if careful else None, done, rows, slot
        run, repairs, _, rows, slot = lax.while_loop(
            lambda state: state[2] < end, play_stretch, start
        )
        return (
            run,
            end,
            ~repairs if repairs is not None else over_lanes(_just_failed, run).any(),
            rows,
            slot,
        )

    rows = jax.tree.map(lambda leaf: jnp.zeros((len(record), *leaf.shape), leaf.dtype), row_of(run))
    start = run, done, jnp.bool(False), rows, jnp.int32(0)
    return lax.while_loop(lambda state: (state[1] < until) & ~state[2], play_block, start)
