"""Quick first answers to a convex program. They assume smoothness, and prove nothing."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jaxcoco.core.subgradients import wiggle

Tangents = tuple[np.ndarray, np.ndarray]  # values, and a gradient for each


class Program(NamedTuple):
    """Minimise `objective` where `constraints` ≤ 0, in a domain inside the box [lower, upper]."""

    objective: Callable[[np.ndarray], tuple[float, np.ndarray]]
    constraints: Callable[[np.ndarray], Tangents]
    project: Callable[[np.ndarray], np.ndarray]
    walls: Callable[[np.ndarray], Tangents]  # what is known of the domain as inequalities
    planes: Tangents  # b and A of its equalities b + A x = 0
    lower: np.ndarray
    upper: np.ndarray
    cost: int  # the numbers that one evaluation reads
    near: np.ndarray | None = None  # the answer to a program that is much like this one
    floor: Callable[[np.ndarray], float] | None = None  # the least slope · x, where walls are poor

    @property
    def width(self) -> np.ndarray:
        return self.upper - self.lower

    def inner_point(self, center: np.ndarray) -> np.ndarray:
        """A point of the domain near its centre, on no kink."""
        size = len(center)
        return self.project(center + self.width * wiggle(size) / (64 * size**0.5))

    def inequalities(self, x: np.ndarray) -> Tangents:
        values, gradients = zip(self.constraints(x), self.walls(x), strict=True)
        return np.concatenate(values), np.concatenate(gradients)


def _steps(program: Program, steps: np.ndarray | None) -> np.ndarray:
    return np.maximum(program.width if steps is None else steps, 1e-300)


def slsqp(program: Program, start: np.ndarray, steps: np.ndarray | None = None) -> np.ndarray:
    """SciPy's SLSQP, with each coordinate counted in its box's width, or else in these `steps`."""
    width = _steps(program, steps)
    offset, normals = program.planes

    @functools.lru_cache(maxsize=1)
    def remembered(u: bytes) -> Tangents:
        return program.inequalities(start + width * np.frombuffer(u))

    def rows(u: np.ndarray) -> Tangents:
        return remembered(u.tobytes())

    def objective(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = program.objective(start + width * u)
        return 100 * value, 100 * gradient * width  # so that the first step can cross the box

    def off_plane(u: np.ndarray) -> np.ndarray:
        return offset + normals @ (start + width * u)

    constraints = [
        {"type": "ineq", "fun": lambda u: -rows(u)[0], "jac": lambda u: -rows(u)[1] * width},
        {"type": "eq", "fun": off_plane, "jac": lambda u: normals * width},
    ]
    found = scipy.optimize.minimize(
        objective,
        0 * start,
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(
            (program.lower - start) / width, (program.upper - start) / width
        ),
        constraints=constraints,
        options={"ftol": 1e-14, "maxiter": 100 + 2 * len(start)},
    )
    return start + width * found.x


def multipliers(program: Program, start: np.ndarray, steps: np.ndarray | None = None) -> np.ndarray:
    """The method of multipliers on L-BFGS-B, whose steps stay cheap in thousands of dimensions.

    It counts coordinates as `slsqp` does.
    """
    width = _steps(program, steps)
    offset, normals = program.planes

    def rows(x: np.ndarray) -> Tangents:
        values, gradients = program.inequalities(x)
        plane = offset + normals @ x
        values = np.concatenate([values, plane, -plane])
        return values, np.concatenate([gradients, normals, -normals])

    def augmented(u: np.ndarray) -> tuple[float, np.ndarray]:
        x = start + width * u
        (value, gradient), (values, gradients) = program.objective(x), rows(x)
        pull = np.maximum(weights + penalty * values, 0)
        return value + pull @ pull / (2 * penalty), (gradient + pull @ gradients) * width

    u, weights, penalty, change = 0 * start, np.zeros(len(rows(start)[0])), 10.0, np.inf
    box = scipy.optimize.Bounds((program.lower - start) / width, (program.upper - start) / width)
    solve = functools.partial(scipy.optimize.minimize, jac=True, method="L-BFGS-B", bounds=box)
    for _ in range(30):
        u = solve(augmented, u, options={"ftol": 1e-15, "gtol": 1e-12, "maxiter": 300}).x
        step = np.maximum(rows(start + width * u)[0], -weights / penalty)
        weights, before, change = weights + penalty * step, change, np.abs(step).max(initial=0)
        if change < 1e-9:
            break
        penalty *= 1 if change < before / 10 else 5
    return start + width * u


def stationary(program: Program, x: np.ndarray) -> np.ndarray:
    """The multipliers of the constraints, then of the walls, that best cancel the slope at x."""
    width, eye = program.width, np.eye(len(x))
    values, normals = program.inequalities(x)
    binding = values > -1e-6 * np.linalg.norm(normals * width, axis=1)
    faces = -eye[x <= program.lower + 1e-6 * width], eye[x >= program.upper - 1e-6 * width]
    flat = program.planes[1]
    rows = np.vstack([normals[binding], *faces, flat, -flat, np.zeros(len(x))]) * width
    slope, weights = program.objective(x)[1] * width, np.zeros(len(values))
    if not (np.isfinite(rows).all() and np.isfinite(slope).all()):
        return weights * np.nan
    weights[binding] = scipy.optimize.nnls(rows.T, -slope, maxiter=50 * len(rows))[0][
        : binding.sum()
    ]
    return weights
