"""Solving many programs that are alike, from the answer to one of them.

Each step solves a quadratic model, whose curvature starts as that program's. Its multipliers weigh
the planes met so far into a bound on the optimum, as the linear program of `solver` would. What is
not proved optimal within a few steps is left to `solver`.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxcoco.comparator import solver
from jaxcoco.comparator.cuts import FEASIBLE
from jaxcoco.comparator.local_solvers import Program, stationary
from jaxcoco.comparator.windows import narrowed

STEPS = 80  # a smooth program takes about five, and one with kinks some tens
FLATTEST = 1e-3  # the least curvature of a model, against the objective's range


class Pilot(NamedTuple):
    """Points are counted here in widths of the domain's box, or of the window that x needs."""

    x: np.ndarray
    inner: np.ndarray  # a point inside the domain, on no kink
    curvature: np.ndarray  # of the Lagrangian
    lower: np.ndarray
    upper: np.ndarray


def pilot_at(program: Program, x: np.ndarray, center: np.ndarray) -> Pilot | None:
    """What this program, whose answer is x, tells of others."""
    if len(x) > solver.MANY_DIMENSIONS:
        return None
    program = narrowed(program, x) or program
    width, inner = program.width, program.inner_point(np.clip(center, program.lower, program.upper))
    near = x + (inner - x) / 1000

    def slopes(y: np.ndarray) -> np.ndarray:
        return np.vstack([program.objective(y)[1], program.inequalities(y)[1]]) * width

    with np.errstate(all="ignore"):
        if not np.isfinite(here := slopes(near)).all():
            return None
        weights = np.append(1, np.nan_to_num(stationary(program, x)))
        changes = [weights @ (slopes(near + 1e-7 * step) - here) for step in np.diag(width)]
        second = np.nan_to_num(np.array(changes) / 1e-7, nan=0, posinf=0, neginf=0)
    levels, axes = np.linalg.eigh((second + second.T) / 2)
    unit = max(np.linalg.norm(here[0]), levels.max())
    curvature = axes * np.maximum(levels, FLATTEST * unit) @ axes.T
    return Pilot(x, inner, curvature, program.lower, program.upper) if unit else None


def refined(program: Program, pilot: Pilot) -> solver.Solution | None:
    """The answer, if it can be proved optimal in a few steps."""
    try:
        with np.errstate(all="ignore"):
            found = _refined(program._replace(lower=pilot.lower, upper=pilot.upper), pilot)
    except (np.linalg.LinAlgError, RuntimeError, ValueError):  # a model without an answer
        return None
    # On the edge of a window, there may be a better point beyond it.
    margin = (pilot.upper - pilot.lower) / 100
    lower = np.where(pilot.lower > program.lower, pilot.lower + margin, -np.inf)
    upper = np.where(pilot.upper < program.upper, pilot.upper - margin, np.inf)
    return found if found and ((lower < found.x) & (found.x < upper)).all() else None


def _refined(program: Program, pilot: Pilot) -> solver.Solution | None:
    width, size, curvature = program.width, len(pilot.x), pilot.curvature
    offset, flat = program.planes
    # Rows (normal, limit) of planes normal · u ≤ limit, where x = lower + width · u.
    level = np.column_stack([flat * width, -offset - flat @ program.lower])
    box = np.column_stack([np.vstack([np.eye(size), -np.eye(size)]), np.repeat([1, 0], size)])
    cuts, wanted, before, unit = np.vstack([level, -level]), pilot.x, None, None
    # The constraint that each cut is a plane of, or -1, and the length that its normal had.
    last, owners, lengths = box[:0], np.full(len(cuts), -1), np.ones(len(cuts))
    for _ in range(STEPS):
        x = program.project(wanted)
        if np.linalg.norm(outward := wanted - x) > 1e-9 * np.linalg.norm(width):
            cuts = np.vstack(
                [cuts, _unit_rows(np.append(outward * width, outward @ (x - program.lower))[None])]
            )
            owners, lengths = np.append(owners, -1), np.append(lengths, 1)
        x = x + (pilot.inner - x) * solver.NUDGE  # autodiff's slope can be false on a kink
        u = (x - program.lower) / np.where(width > 0, width, 1)
        (value, slope), (values, normals) = program.objective(x), program.inequalities(x)
        slope, normals = slope * width, normals * width
        unit = unit or np.linalg.norm(slope)
        fresh = _unit_rows(np.column_stack([normals, normals @ u - values]))
        if before:
            move, (_, old_slope, old_normals, prices) = u - before[0], before
            change = slope - old_slope + prices @ (normals - old_normals)
            curvature = _updated(curvature, move, change)
            stays = (normals == old_normals).all(axis=1)
            cuts, owners = (
                np.vstack([cuts, last[~stays]]),
                np.append(owners, np.flatnonzero(~stays)),
            )
            lengths = np.append(lengths, np.linalg.norm(old_normals[~stays], axis=1).clip(1e-300))
        rows, last = np.vstack([fresh, cuts, box]), fresh
        excess = rows[:, :-1] @ u - rows[:, -1]
        step, weights = _quadratic_step(curvature, slope, rows[:, :-1], excess)

        tilt = slope + weights @ rows[:, :-1]
        gap = tilt @ u - np.minimum(tilt, 0).sum() - weights @ excess
        # Breaking a constraint may also have bought a loss that is below the optimum.
        error = max(gap, 10 * weights @ np.maximum(excess, 0))
        allowed = solver.OPTIMAL / 2 * np.clip(abs(value), unit / 100, unit)
        # All planes of a constraint share its multiplier, which the newest one has in the end.
        prices = weights[: len(fresh)] / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
        if error <= allowed and excess[: len(fresh)].max(initial=0) <= FEASIBLE / 100:
            own, count = owners >= 0, len(program.constraints(x)[0])
            shares = weights[len(fresh) : len(fresh) + len(cuts)][own] / lengths[own]
            total = prices + np.bincount(owners[own], shares, len(prices))
            return solver.Solution(x, "optimal", max(gap, 0), total[:count])
        before, wanted = (u, slope, normals, prices), x + width * step
    return None


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    """Planes with normals of length 1. A flat one is left as it is."""
    lengths = np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


def _quadratic_step(
    curvature: np.ndarray, slope: np.ndarray, normals: np.ndarray, excess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least p · curvature p/2 + slope · p with excess + normals p ≤ 0, and its multipliers.

    It is a least-distance problem, which is non-negative least squares (Lawson and Hanson, 1974).
    """
    root = np.linalg.inv(np.linalg.cholesky(curvature))
    scaled, free = root @ normals.T, -root @ slope
    beyond, weights = excess + free @ scaled, np.zeros(len(excess))
    if beyond.max() > 0:
        lengths = np.maximum(np.linalg.norm(scaled, axis=0), 1e-100)
        unit = (beyond / lengths).max()
        system = np.vstack([-scaled / lengths, np.maximum(beyond / lengths / unit, -1e9)])
        found = scipy.optimize.nnls(
            system, np.eye(1, len(system), len(slope))[0], maxiter=20 * len(excess)
        )[0]
        weights = found * unit / lengths / (1 - system[-1] @ found)
    if not (weights >= 0).all() or not np.isfinite(weights).all():
        raise ValueError
    return root.T @ (free - scaled @ weights), weights


def _updated(curvature: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, which keeps the model convex."""
    expected = curvature @ move
    modelled, met = move @ expected, move @ change
    if not modelled > 0 or move @ move < 1e-18:
        return curvature
    if met < modelled / 5:
        change = expected + (change - expected) * 0.8 * modelled / (modelled - met)
    return (
        curvature
        + np.outer(change, change) / (move @ change)
        - np.outer(expected, expected) / modelled
    )
