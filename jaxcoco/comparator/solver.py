"""Solving a convex program, smooth or not, with a proof of how close the answer is.

A local solver proposes a point. Every subgradient gives a plane below its function, so a linear
program over those planes bounds the optimum from below. While the gap is open, a level method
(Lemaréchal, Nemirovskii and Nesterov, 1995) adds planes. Neither needs a strictly feasible point.
Where the domain is too coarse a measure for the answer, the same is done in windows around it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcoco.comparator import local_solvers, projected
from jaxcoco.comparator.cuts import FEASIBLE, Cuts, is_infeasible
from jaxcoco.comparator.local_solvers import Program
from jaxcoco.comparator.units import Units
from jaxcoco.comparator.windows import ROOM, window_around

NUDGE = 1e-11  # of the domain's size
TARGET, OPTIMAL, USABLE = 2e-7, 1e-5, 1e-3  # relative gaps
RESTORED = 1e-15  # of a constraint's range
ROUNDING = 1e-6  # of the size of a constraint's terms, whose data may be float32
RESOLVED = 1e-10  # of the loss's range: the least gap that the linear program can prove
WINDOWS = 100  # most answers need one to three
UNBOUNDED = 1e4  # a multiplier, where each function is measured by its range
EFFORT = 1e9  # numbers read by the level method, over its steps between two linear programs
MANY_DIMENSIONS = 150  # past this, SLSQP's and the level method's dense steps are too slow


class Solution(NamedTuple):
    x: np.ndarray
    status: str  # optimal, inaccurate, infeasible or failed
    gap: float  # how far the objective at x can be above the optimum
    multipliers: Any = np.nan  # of the constraints, as they prove that gap
    unbounded: bool = False  # whether they only grow as the gap closes, so that no true ones exist


def _with_true_slopes(program: Program, center: np.ndarray) -> tuple[Program, np.ndarray]:
    """The program with slopes that are subgradients, and a start that is on no kink of the loss.

    Autodiff's can be false where branches meet, as for max(u, 0) + log1p(exp(−|u|)) at 0. Where
    the slope jumps, it is taken a hair away: from both sides, if the domain has room.
    """
    width, inner = program.width, program.inner_point(center)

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


def minimize(program: Program, start: np.ndarray) -> Solution:
    with np.errstate(all="ignore"):
        units = Units.around(program, start)
        found = _in_windows(program, _minimize(program, start, units, program.near), units)
        if found.status == "infeasible" or not _breaks(program, found.x, units):
            return found
        hopeless = _breaks(program, least_violating(program, start), units)
        return found._replace(status="infeasible" if hopeless else "failed")


def least_violating(program: Program, start: np.ndarray) -> np.ndarray:
    def worst(x: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = program.constraints(x)
        return values.max(), gradients[values.argmax()]

    free = program._replace(
        objective=worst, constraints=lambda x: (np.empty(0), np.empty((0, len(x))))
    )
    return minimize(free, start).x


def _in_windows(program: Program, first: Solution, units: Units) -> Solution:
    """Solve again around the answer, until the loss at it no longer moves."""
    x, room, unbounded = first.x, ROOM, first.unbounded
    if first.status == "infeasible" or not (window := window_around(program, x, units)):
        return first
    for _ in range(WINDOWS):
        loss, near = program.objective(x)[0], Units.around(window, x)
        found = _minimize(window, x, near, x)
        if found.status == "infeasible":
            if window is program:
                break
            room *= 100
        else:
            y = _onward(near.divide(program), found.x, x, window.width)
            unbounded |= found.unbounded
            size = max(abs(loss), near.loss / 100, units.least_loss)
            if abs(loss - program.objective(y)[0]) > OPTIMAL * size:
                x, room = y, ROOM
            elif found.status == "failed":
                break
            else:  # a long decision is proved less closely than it is found
                status = "optimal" if first.status == "optimal" else found.status
                return found._replace(status=status, unbounded=unbounded)
        window = window_around(program, x, units, room) or program
    # No window proved anything, so only the first gap is known.
    doubted = x is not first.x and first.status == "optimal"
    return first._replace(x=x, status="inaccurate" if doubted else first.status)


def _onward(program: Program, x: np.ndarray, before: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A better point beyond a window, which holds little of a long valley or of a slope like eˣ."""

    def is_better(y: np.ndarray) -> bool:
        allowed = np.maximum(program.constraints(x)[0], FEASIBLE / 100)
        lower = program.objective(y)[0] < program.objective(x)[0]
        return bool(lower and (program.constraints(y)[0] <= allowed).all())

    if is_better(y := program.project(_local_solver(x)(program, x, steps))):
        x = y
    while is_better(y := program.project(2 * x - before)):
        x = y
    return x


def _breaks(program: Program, x: np.ndarray, units: Units) -> bool:
    """Whether a constraint is further above 0 than the rounding of its terms can explain."""
    values, normals = program.constraints(x)
    excused = np.minimum(FEASIBLE * units.constraints, ROUNDING / 10)
    if (values <= excused).all():
        return False
    bends = 1e3 * (program.constraints(program.project(x * (1 + 1e-3)))[1] - normals)
    return bool((values > excused + ROUNDING * (np.abs(normals) + np.abs(bends)) @ np.abs(x)).any())


def _minimize(
    program: Program, start: np.ndarray, units: Units, earlier: np.ndarray | None = None
) -> Solution:
    """With an `earlier` answer, it goes on from there."""
    program, first = _with_true_slopes(quick := units.divide(program), start)
    if earlier is not None:
        start = first = earlier
    small = len(start) <= MANY_DIMENSIONS
    planes = Cuts(program, start)
    if program.floor:
        guess, slope = projected.solve(quick, first)
        planes.support(slope)  # with the tangents at an optimum, this one plane proves it
    else:
        guess = _local_solver(start)(quick, first)
    for point in (start, guess):
        planes.visit(np.where(np.isfinite(point), point, start), cuts=None)
    if not planes.points:
        return Solution(start, "failed", np.inf)

    bound, weights = -np.inf, np.nan
    for _ in range(int(np.clip(EFFORT / program.cost, 3, 60 + 8 * len(start))) if small else 3):
        lowest = planes.lowest()
        if is_infeasible(lowest):  # the planes leave no room, perhaps only through rounding
            value, violation = min(planes.scores, key=lambda score: (score[1] > FEASIBLE, score[0]))
            if violation > FEASIBLE:
                return Solution(start, "infeasible", np.inf)
            x = planes.points[planes.scores.index((value, violation))]
            return Solution(_restored(program, x), "optimal", RESOLVED * units.loss, unbounded=True)
        if lowest.status != 0:
            break
        if lowest.fun >= bound:
            bound, weights = lowest.fun, lowest.multipliers
        x, value, violation = planes.best(bound)
        # Planes prove a smooth optimum only slowly, so the local solver's own answer needs less.
        wanted = OPTIMAL / 2 if any(x is point for point in planes.points[:2]) else TARGET
        if value - bound <= wanted * _magnitude(value) and violation <= FEASIBLE:
            break
        planes.visit(start + planes.sizes * lowest.x[:-1])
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
    gap = max(program.objective(x)[0] - bound, RESOLVED) * units.loss
    multipliers = weights * units.loss / units.constraints
    return Solution(x, status, gap, multipliers, bool(np.max(weights, initial=0) > UNBOUNDED))


def _local_solver(x: np.ndarray) -> Callable:
    return local_solvers.slsqp if len(x) <= MANY_DIMENSIONS else local_solvers.multipliers


def _restored(program: Program, x: np.ndarray) -> np.ndarray:
    """x after Newton steps towards feasibility.

    Without a strictly feasible point, a violation of ε can put x as far as √ε from the set.
    """
    for _ in range(40):
        violation = program.constraints(x)[0].max(initial=0)
        if violation < RESTORED:
            break
        planes = Cuts(program, x)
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
