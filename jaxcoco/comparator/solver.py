"""Solving a convex program, smooth or not, with a proof of how close the answer is.

A local solver proposes a point. Every subgradient gives a plane below its function, so a linear
program over those planes bounds the optimum from below. While the gap is open, a level method
(Lemaréchal, Nemirovskii and Nesterov, 1995) adds planes. Neither needs a strictly feasible point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from jaxcoco.comparator import local_solvers
from jaxcoco.comparator.local_solvers import Program
from jaxcoco.comparator.units import NEARBY, Units, relative_size
from jaxcoco.subgradients import wiggle

NUDGE = 1e-11  # of the domain's size
FEASIBLE = 1e-8  # of a constraint's range over the domain
TARGET, OPTIMAL, USABLE = 2e-7, 1e-5, 1e-3  # relative gaps
BEYOND_ROUNDING = 1e-4  # of a constraint's change near a point: more than rounded data can explain
COARSE = 1e-3  # the loss's unit near the answer, over the one that was used
RESCALINGS = 100  # each gains some 1e8, and e^x on a wide box can start at 1e300
EFFORT = 1e9  # numbers read by the level method, over its steps between two linear programs
MANY_DIMENSIONS = 150  # past this, SLSQP's and the level method's dense steps are too slow
LP_OPTIONS = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "presolve": False,
}


class Solution(NamedTuple):
    x: np.ndarray
    status: str  # optimal, inaccurate, infeasible or failed
    gap: float  # how far the objective at x can be above the optimum


def _with_true_slopes(program: Program, center: np.ndarray) -> tuple[Program, np.ndarray]:
    """The program with slopes that are subgradients, and a start that is on no kink of the loss.

    Autodiff's can be false where branches meet, as for max(u, 0) + log1p(exp(−|u|)) at 0. Where
    the slope jumps, it is taken a hair away: from both sides, if the domain has room.
    """
    width = program.upper - program.lower
    inner = program.project(center + width * wiggle(len(center)) / (64 * len(center) ** 0.5))

    def hair(x: np.ndarray) -> np.ndarray:
        length = NUDGE * np.linalg.norm(width) + 1e-15 * np.linalg.norm(x)
        return (inner - x) * length / max(np.linalg.norm(inner - x), length)

    def jump(near: np.ndarray, own: np.ndarray) -> np.ndarray:
        return np.linalg.norm((near - own) * width, axis=-1, keepdims=True) > 1e-6

    def mended(fn: Callable) -> Callable:
        def tangents(x: np.ndarray) -> tuple:
            step = hair(x)
            (values, own), near = fn(x), fn(x + step)[1]
            jumps = jump(near, own)
            if jumps.any() and np.linalg.norm(program.project(x - step) - x + step) < (
                1e-3 * np.linalg.norm(step)
            ):
                near = (near + fn(x - step)[1]) / 2
            return values, np.where(jumps & np.isfinite(near), near, own)

        return tangents

    functions = {name: mended(getattr(program, name)) for name in ("objective", "constraints")}
    first, nudged = center, center + hair(center)
    if jump(program.objective(nudged)[1], program.objective(center)[1]):
        first = inner if np.isfinite(program.objective(inner)[0]) else nudged
    return program._replace(**functions), first  # type: ignore[arg-type]


class _Planes:
    """The planes so far, as rows `normal · u + lift · level ≤ limit`; x = origin + size · u."""

    def __init__(self, program: Program, origin: np.ndarray) -> None:
        self.program, self.origin = program, origin
        self.size = float(np.linalg.norm(program.upper - program.lower))
        self.box = (program.lower - origin) / self.size, (program.upper - origin) / self.size
        self.rows = np.empty((0, len(origin) + 2))
        self.points: list[np.ndarray] = []
        self.scores: list[tuple[float, float]] = []  # the objective and the worst violation
        offset, normals = program.planes
        for sign in (1, -1):
            self._add(origin, sign * (offset + normals @ origin), sign * normals)
        self.permanent = len(self.rows)

    def _add(
        self, x: np.ndarray, values: np.ndarray, gradients: np.ndarray, lift: float = 0
    ) -> None:
        limits = gradients @ (x - self.origin) - values
        rows = np.column_stack([gradients * self.size, np.full(len(values), lift), limits])
        lengths = np.linalg.norm(rows[:, :-1], axis=1)
        # A flat plane says nothing, unless it is above 0: then nothing is feasible.
        keep = np.isfinite(rows).all(axis=1) & ((lengths > 1e-14) | (values > FEASIBLE))
        units = np.maximum(lengths[keep], 1e-14 + np.abs(limits[keep]) / 1e3)
        self.rows = np.vstack([self.rows, rows[keep] / units[:, None]])

    def visit(self, y: np.ndarray, cuts: int | None = 8) -> None:
        """Take planes at the point of the domain nearest to y."""
        x = self.program.project(y)
        if np.linalg.norm(y - x) > 1e-10 * self.size:
            self._add(x, np.zeros(1), (y - x)[None] / np.linalg.norm(y - x))
        for _ in range(20):  # a function may be infinite on the boundary
            value, gradient = self.program.objective(x)
            values, gradients = self.program.constraints(x)
            if np.isfinite([value, *gradient, *values]).all():
                break
            x = (x + (self.points[0] if self.points else self.origin)) / 2
        else:
            return
        worst = np.argsort(-values)[:cuts]
        self._add(x, np.array([value]), gradient[None], lift=-1)
        self._add(x, values[worst], gradients[worst])
        self._add(x, *self.program.walls(x))
        self.points.append(x)
        self.scores.append((value, values.max(initial=0)))

    def lowest(self) -> optimize.OptimizeResult:
        """The least level that the planes allow. Far too many of them are thinned out."""
        cost = np.eye(1, len(self.origin) + 1, len(self.origin))[0]
        bounds = [*zip(*self.box, strict=True), (None, None)]
        normals, limits = self.rows[:, :-1], self.rows[:, -1]
        for options in (LP_OPTIONS, {}):
            found = optimize.linprog(cost, normals, limits, bounds=bounds, options=options)
            if found.status in (0, 2):
                break
        most = 100 + 8 * len(self.origin)
        if found.status == 0 and len(self.rows) > 2 * most:
            found.slack[: self.permanent] = found.slack[-most // 2 :] = -1
            self.rows = self.rows[np.sort(np.argsort(found.slack)[: 3 * most // 2])]
        return found

    def nearest(self, x: np.ndarray, level: float) -> np.ndarray | None:
        """The point nearest to x that the planes allow at this level (least squares)."""
        u, identity = (x - self.origin) / self.size, np.eye(len(x))
        normals = np.vstack([self.rows[:, :-2], -identity, identity])
        limits = self.rows[:, -1] - self.rows[:, -2] * level
        excess = normals @ u - np.concatenate([limits, -self.box[0], self.box[1]])
        unit, target = excess.max(), np.eye(1, len(x) + 1, len(x))[0]
        if unit <= 0:
            return None
        system = np.vstack([-normals.T, np.maximum(excess / unit, -1e9)])
        try:
            residual = system @ optimize.nnls(system, target, maxiter=20 * len(excess))[0] - target
        except RuntimeError:
            return None
        found = residual[-1] < -1e-14
        return x - self.size * unit * residual[:-1] / residual[-1] if found else None

    def best(self, bound: float) -> tuple[np.ndarray, float, float]:
        """The point that is closest to both the bound and feasibility, with its two scores."""
        values, violations = np.array(self.scores).T
        index = np.argmin(np.maximum(values - bound, violations - FEASIBLE / 2))
        return self.points[index], values[index], violations[index]


def minimize(program: Program, start: np.ndarray) -> Solution:
    """A steep function is huge around the start, so the answer is judged in its own units too."""
    with np.errstate(all="ignore"):
        found = _minimize(program, start, units := Units.around(program, start))
        for _ in range(RESCALINGS):
            if found.status in ("infeasible", "failed"):
                return found
            x, size = found.x, relative_size(program, found.x)
            near, loss = Units.around(program, x, NEARBY * size), program.objective(x)[0]
            broken = (program.constraints(x)[0] > BEYOND_ROUNDING * size * near.constraints).any()
            coarse = near.loss < COARSE * units.loss and not 0 < found.gap <= OPTIMAL * abs(loss)
            if not broken and not coarse:
                return found
            units = Units(
                min(units.loss, near.loss), np.minimum(units.constraints, near.constraints)
            )
            again = _minimize(program, start, units, x)
            gain = loss - program.objective(again.x)[0]
            better = gain > OPTIMAL * max(abs(loss), near.loss * size)
            if not broken and (again.status == "infeasible" or not better):
                return found
            found = again
        return found._replace(status="failed")


def _minimize(
    program: Program, start: np.ndarray, units: Units, earlier: np.ndarray | None = None
) -> Solution:
    """With an `earlier` answer, it goes on from there."""
    program, first = _with_true_slopes(quick := units.divide(program), start)
    if earlier is not None:
        start = first = earlier
    small = len(start) <= MANY_DIMENSIONS
    guess = (local_solvers.slsqp if small else local_solvers.multipliers)(quick, first)
    planes = _Planes(program, start)
    for point in (start, guess):
        planes.visit(np.where(np.isfinite(point), point, start), cuts=None)
    if not planes.points:
        return Solution(start, "failed", np.inf)

    bound = -np.inf
    for _ in range(int(np.clip(EFFORT / program.cost, 3, 60 + 8 * len(start))) if small else 3):
        lowest = planes.lowest()
        if lowest.status == 2:  # the planes leave no room, perhaps only through rounding
            value, violation = min(planes.scores, key=lambda score: (score[1] > FEASIBLE, score[0]))
            if violation > FEASIBLE:
                return Solution(start, "infeasible", np.inf)
            x = planes.points[planes.scores.index((value, violation))]
            return Solution(_restored(program, x), "optimal", 0.0)
        if lowest.status != 0:
            break
        bound = max(bound, lowest.fun)
        x, value, violation = planes.best(bound)
        # Planes prove a smooth optimum only slowly, so the local solver's own answer needs less.
        wanted = OPTIMAL / 2 if any(x is point for point in planes.points[:2]) else TARGET
        if value - bound <= wanted * _magnitude(value) and violation <= FEASIBLE:
            break
        planes.visit(start + planes.size * lowest.x[:-1])
        for _ in range(10):
            x, value, violation = planes.best(bound)
            following = planes.nearest(x, bound + max(value - bound, violation) / 2)
            if following is None:
                break
            planes.visit(following)

    x, value, violation = planes.best(bound)
    error = max(max(value - bound, 0) / _magnitude(value), violation * OPTIMAL / (10 * FEASIBLE))
    status = "optimal" if error <= OPTIMAL else "inaccurate" if error <= USABLE else "failed"
    x = _restored(program, x)
    return Solution(x, status, max(program.objective(x)[0] - bound, 0) * units.loss)


def _restored(program: Program, x: np.ndarray) -> np.ndarray:
    """x after Newton steps towards feasibility.

    Without a strictly feasible point, a violation of ε can put x as far as √ε from the set.
    """
    for _ in range(40):
        violation = program.constraints(x)[0].max(initial=0)
        if violation < 1e-15:
            break
        planes = _Planes(program, x)
        planes.visit(x, cuts=None)
        following = planes.nearest(x, level=1e6)
        if following is None:
            break
        following = program.project(following)
        if not program.constraints(following)[0].max() < violation:
            break
        x = following
    return x


def _magnitude(value: float) -> float:
    """What a gap is relative to: the objective, kept between 1% of its range and all of it."""
    return float(np.clip(abs(value), 0.01, 1))
