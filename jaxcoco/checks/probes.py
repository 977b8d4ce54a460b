"""Trying a problem's functions at many points: for the constants, and for convexity."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco import draws, streams
from jaxcoco._tracing import jaxprs
from jaxcoco._tracing.cache import quick_jit
from jaxcoco._tracing.effort import effort_of
from jaxcoco._util import trees
from jaxcoco._util.sizes import even_share
from jaxcoco._util.trees import Tree
from jaxcoco.checks import steering
from jaxcoco.checks.tracing import bare
from jaxcoco.core import paths
from jaxcoco.core.model import Model
from jaxcoco.core.subgradients import inner_point, observe
from jaxcoco.errors import CocoWarning
from jaxcoco.problem import CONSTANTS

DRAWS = 4096  # fixed, so that an estimate does not depend on the horizon
BUDGET = 2**23  # the numbers that the probes may hold together
OPERATIONS = 2**24  # of the functions over all draws, where the probes only check what is stated
FEWEST_DRAWS = 64
MARGIN = 1.25  # a search finds less than the true maximum
HAIR, INWARD = 1e-5, 0.01  # shares of the way
# From the start, each stop goes to the far side along +∇f, −∇f, +∇g or −∇g, or (no direction) to a
# new random point. The last entry is the share of the way that it goes, and 0 starts afresh.
TOUR = np.array([
    [0, 0, HAIR], [0, 0, 0],
    [0, 0, 1], [1, 0, 1], [1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, 1, 1], [0, -1, 1], [0, -1, 1],
    [0, 0, 0.5], [0, 0, 0.1], [0, 0, 1],
])  # fmt: skip
LAPACK = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}
ROLES = ("loss", "constraint")
# Under each constant's name, the largest size that was met, and under "diameter" the longest move.
# Under each role, the least curvature, which is at least 0 for a convex function; and under
# "ROLE at the start" and "ROLE at an edge", whether its slope is false there. Under "ROLE is
# flat", for each entry, whether it changed without ever having a slope. Where a stream's state
# reacts to the decisions, under "CONSTANT grows", whether its sizes had not levelled off, and under
# "ROLE is indirect", for each entry, whether it changed with the data alone.
Findings = dict[str, Any]


def rounds_to_try(model: Model, last: int | None = None) -> np.ndarray:
    """Evenly spread up to `last`; by default the first few thousand, or every row of a table."""
    ordered = streams.parts(streams.in_order(model.stream))
    tables = [streams.turns(part) for part in ordered if isinstance(part, streams.Rows)]
    size = model.data_size + model.constraints * trees.count_entries(model.start)
    rounds = max([DRAWS, *tables])
    count = min(rounds, max(FEWEST_DRAWS, BUDGET // size))
    if any(map(streams.is_batched, ordered)) and not model.data_uses("t"):
        rounds = max([count, *tables])  # a gap would skip some of the batches that hold every row
    return np.linspace(1, last or rounds, count).round().astype(np.int32)


def has_steered_data(model: Model) -> bool:
    """Whether the loss or the constraint may meet data that earlier decisions have shaped."""
    remembers = any({"state", "decision"} <= each for each in model.uses)
    return remembers and streams.has_reacting_state(model.stream)


def looks_beyond(model: Model, rounds: int) -> bool:
    """Whether the first tour meets data that this horizon does not."""
    return model.data_uses("t") and rounds < rounds_to_try(model)[-1]


def probe(
    model: Model, last: int | None = None, inward: float = 0, brief: bool = False
) -> Findings:
    """Pure JAX, so it also serves under the user's own jit and grad.

    It tries rounds up to `last`, if given. Each point moves `inward` by that share of the way.
    Findings that set no constant may be `brief`, which tries dear functions on fewer rounds.
    """
    ts, model = rounds_to_try(model, last), bare(model)
    with jax.disable_jit(False):
        z = model.data[1].unflatten(model.data[0])
        effort = effort_of(lambda x, z: (model.f(x, z), model.g(x, z)), model.start, z)
    if brief and (count := max(FEWEST_DRAWS, OPERATIONS // effort.operations)) < len(ts):
        ts = ts[np.linspace(0, len(ts) - 1, count).round().astype(int)]
    horizon = int(ts[-1]) if model.has_state else None
    root = np.zeros(2, np.uint32)  # as a constant, XLA would slowly fold a split key for each round
    with jax.disable_jit(False):
        share = np.array(inward, model.dtype)
        return _probe(model, root, ts, share, horizon=horizon, at_once=effort.most_at_once)


def examine(model: Model, brief: bool, last: int | None = None) -> Findings:
    """`probe`, which also tells a function that is not convex from a slope that is false.

    Autodiff is right almost everywhere, so a convex function passes just inside the same points.
    """
    found = jax.device_get(probe(model, last, brief=brief))
    if suspects := [role for role in ROLES if found[role] < 0]:
        inside = jax.device_get(probe(model, last, INWARD, brief))
        cleared = [role for role in suspects if inside[role] >= 0]
        found |= {role: inside[role] for role in cleared}
        found |= {f"{role} at an edge": not found[f"{role} at the start"] for role in cleared}
    return found


def _may_hang_in_batches(model: Model) -> bool:
    """In jaxlib 0.10, a large batch for LAPACK waits for threads that another may be holding."""
    eqns = jaxprs.equations([eqn for each in model.functions for eqn in each.code.body.eqns])
    return jax.__version_info__ < (0, 11) and any(eqn.primitive.name in LAPACK for eqn in eqns)


def _in_batches(fn: Callable, most: int, ts: jax.Array, states: Tree) -> Tree:
    """The last batch is filled with repeats, since a shorter one would be compiled apart."""
    if (size := even_share(count := len(ts), most)) == count:
        return jax.vmap(fn)(ts, states)
    places = np.arange(count + -count % size).clip(max=count - 1)
    filled = jax.tree.map(lambda leaf: jnp.asarray(leaf)[places], (ts, states))
    return jax.lax.map(lambda pair: fn(*pair), filled, batch_size=size if size > 1 else None)


@quick_jit
def _probe(
    model: Model, root: Any, ts: jax.Array, inward: Any, *, horizon: int | None, at_once: int
) -> Findings:
    problem, states = model.replace(stream=streams.in_order(model.stream)), None
    if steered := horizon and has_steered_data(problem):
        states, ts = steering.reachable_states(problem, len(ts), horizon)
    elif horizon and problem.has_state:
        states, ts = paths.typical_states(problem, draws.PROBE_SEED + 1, len(ts), horizon)
    dtype, D = trees.dtype_of(problem.start), problem.domain.diameter
    size, inner = trees.count_entries(problem.start), inner_point(problem, problem.start)

    def towards(x: Tree, share: Any, goal: Tree) -> Tree:
        return jax.tree.map(lambda a, b: a + share * (b - a), x, goal)

    def tour(t: jax.Array, state: Tree) -> tuple:
        key = draws.round_key(root, draws.PROBE_SEED, t, model.threefry)
        fixed = problem.advance(state, key, t, problem.start)[1]
        noise = jax.random.uniform(jax.random.fold_in(key, 1), (size,), dtype)
        first = towards(problem.start, inward, inner), noise

        def visit(carry: tuple, stop: Any) -> tuple:
            x, noise = carry
            here = observe(problem, x, fixed, t)
            # An adversary's data changes with the point, so sizes are taken on a draw made there.
            met = observe(problem, x, problem.advance(state, key, t, x)[1], t) if reacts else here
            noise = (noise + jnp.roll(noise, 1) * 7 + 0.618) % 1
            k = (jnp.arange(len(here.constraint)) == t % len(here.constraint)).astype(dtype)
            aim = jax.tree.map(jnp.nan_to_num, here.lagrangian_grad(stop[1] * k, stop[0]))
            # Where the short cut to the norms fails, those of the rows that are aimed along serve.
            steepness = met.squared_constraint_grad()
            squares = trees.squared_norm(here.loss_grad)[None], here.squared_constraint_grad()
            # A value is the sum of terms of about this size, which rounding goes by.
            terms = [jnp.sqrt(each * trees.squared_norm(x)) for each in squares]
            aimed = stop[1] ** 2 * trees.squared_norm(aim)
            steepness = finite(steepness, aimed if met._jacobian else 0).max()
            aim = trees.select(trees.squared_norm(aim) > 0, aim, trees.unflatten(noise - 0.5, x))
            reach = trees.safe_ratio(8 * D, trees.safe_sqrt(trees.squared_norm(aim)))
            far = problem.project(trees.add_scaled(x, reach, aim))
            after = towards(towards(x, stop[2], far), inward * stop[2], inner), noise
            after = trees.select(stop[2] > 0, after, first)
            move = trees.add_scaled(after[0], -1, x)
            sizes = trees.squared_norm(met.loss_grad), steepness, met.constraint
            slopes = jnp.where(jnp.isnan(here.constraint), jnp.nan, here.constraint_slopes(move))
            lines = {
                "loss": (here.loss[None], trees.dot(here.loss_grad, move)[None], terms[0]),
                "constraint": (here.constraint, slopes, terms[1]),
            }
            seen = sizes, lines, trees.squared_norm(move)
            return after, seen

        return jax.lax.scan(visit, first, TOUR.astype(dtype))[1]

    def finite(values: jax.Array, otherwise: Any = 0) -> jax.Array:
        return jnp.where(jnp.isfinite(values), values, otherwise)

    def curvature(values: jax.Array, slopes: jax.Array, terms: jax.Array) -> jax.Array:
        """The least 2 (f(y) − f(x) − ∇f(x)·(y − x)) / |y − x|², with room for rounding."""
        values, slopes = values[:, 2:], slopes[:, 2:]
        scale = finite(jnp.abs(values) + jnp.abs(slopes)).max(axis=(0, 1), keepdims=True)
        room = max(256 * np.finfo(dtype).eps, 1e-6, 8 * model.rounding) * scale
        room += 16 * np.finfo(dtype).eps * finite(terms).max(axis=(0, 1), keepdims=True)
        gap, lengths = (
            jnp.diff(values, axis=1) - slopes[:, :-1] + room,
            squared_moves[:, 2:-1, None],
        )
        ratios = jnp.where(lengths > (D / 1000) ** 2, 2 * gap / lengths, jnp.inf)
        return finite(ratios, jnp.inf).min()

    def falls(slopes: jax.Array, steepest: jax.Array) -> jax.Array:
        """Whether the slope drops in a hair's step from the start, which no subgradient's does."""
        room = max(1e-3, 8 * model.rounding) * steepest * jnp.sqrt(squared_moves[:, :1])
        return (finite(slopes[:, 0] + slopes[:, 1]) > room).any()

    reacts = any(isinstance(part, streams.Adaptive) for part in streams.parts(problem.stream))
    reacts |= bool(steered)
    at_once = 1 if _may_hang_in_batches(model) else at_once
    sizes, lines, squared_moves = _in_batches(tour, at_once, ts, states)
    df, dg, g = (finite(jnp.abs(values[:, 2:])).max() for values in sizes)
    largest = dict(zip(CONSTANTS, (trees.safe_sqrt(df), trees.safe_sqrt(dg), g), strict=True))
    found = largest | {"diameter": trees.safe_sqrt(finite(squared_moves).max())}
    for role, name in zip(ROLES, CONSTANTS, strict=False):
        # With a proxy the slopes are not those of the values, and nothing rests on convexity.
        found[role] = jnp.array(jnp.inf, dtype) if model.proxied else curvature(*lines[role])
        values, slopes, terms = lines[role]
        # Each tour keeps its data, so only the decision changes a value along it.
        changes = (finite(jnp.diff(values, axis=1)) != 0).any(axis=(0, 1))
        found[f"{role} is flat"] = changes & ((slopes == 0) & (terms == 0)).all(axis=(0, 1))
        found[f"{role} at the start"] = falls(slopes, largest[name]) & (not model.proxied)
        if steered and "decision" in model.uses[ROLES.index(role)]:
            level = ((slopes == 0) & (terms == 0)).all(axis=(0, 1)) & ~changes
            found[f"{role} is indirect"] = level & (values != values[:1]).any(axis=(0, 1))
    for name, values, power in zip(CONSTANTS, sizes, (0.5, 0.5, 1), strict=True) if steered else ():
        by_round = finite(jnp.abs(values[:, 2:])).reshape(len(ts), -1).max(axis=1) ** power
        overflowed = jnp.isinf(values).any()
        found[f"{name} grows"] = steering.keeps_growing(by_round, ts) | overflowed
    return found


def with_constants(problem: Any, findings: Findings | None = None) -> Any:
    """The problem with an estimate for each constant that it leaves out; without findings, any."""
    df, dg, g = (findings[name] if findings else np.ones((), problem.dtype) for name in CONSTANTS)
    xp = jnp if trees.is_traced(findings) else np
    # Any positive number bounds a function that was 0 everywhere; keep L = max(Lf, Lg) as it is.
    fallback = xp.where(df + dg > 0, df + dg, 1)
    missing = {
        name: MARGIN * xp.where(value > 0, value, fallback)
        for name, value in zip(CONSTANTS, (df, dg, g), strict=True)
        if getattr(problem, name) is None
    }
    return trees.unchecked(problem, **missing)


def states_all(problem: Any) -> bool:
    return all(getattr(problem, name) is not None for name in CONSTANTS)


def unbounded(problem: Any, findings: Findings) -> list[str]:
    """Whether constants were estimated from sizes that grow with the rounds that are tried."""
    names = [
        name
        for name in CONSTANTS
        if findings.get(f"{name} grows")
        and np.isclose(getattr(problem, name), MARGIN * findings[name], atol=0)
    ]
    listed = ", ".join(f"{name}={getattr(problem, name):.3g}" for name in names)
    return [
        f"some decisions make the stream's state grow without end, so the estimate {listed} may be "
        "far too large or too small: cap the state, or state the constants"
    ] * bool(names)


def with_estimates(problem: Any, findings: Findings) -> Any:
    """`with_constants`, for a caller that has no result to keep a note in."""
    known = with_constants(problem, findings)
    for note in [] if trees.is_traced(findings) else unbounded(known, findings):
        warnings.warn(note, CocoWarning, stacklevel=2)
    return known


def estimated(model: Model) -> Model:
    """The model with all its constants. It is probed only if it lacks one."""
    return model if states_all(model) else with_estimates(model, probe(model))
