"""A local solver for a domain that smooth inequalities cannot describe, such as a nuclear ball."""

import functools
from collections.abc import Callable

import numpy as np

from jaxcoco.comparator.local_solvers import Program

STEPS, PASSES = 300, 15
SETTLED = 1e-8  # of each function's range


def _descend(program: Program, fn: Callable, x: np.ndarray, length: float) -> tuple:
    """Accelerated projected gradients, which start again whenever the momentum leads uphill."""
    y, age, size = x, 0, np.linalg.norm(program.width)
    for _ in range(STEPS):
        slope = fn(y)
        if not np.isfinite(slope).all():  # momentum can leave the domain
            slope, y, age = fn(x), x, 0
        length = min(1.25 * length, 1e3 * size / np.linalg.norm(slope), 1e6 * size**2)
        for _ in range(40):
            move = (new := program.project(y - length * slope)) - y
            # Slopes keep their digits near the answer, where differences of values have none.
            if length * (fn(new) - slope) @ move <= move @ move:
                break
            length /= 2
        else:
            break
        age = 0 if move @ (new - x) < 0 else age + 1
        x, y = new, new + age / (age + 3) * (new - x)
        if np.linalg.norm(move) * size / length < SETTLED:
            break
    return x, length


def solve(program: Program, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The method of multipliers. It gives a point, and the slope of the Lagrangian there."""

    def slope(weights: np.ndarray, penalty: float, x: np.ndarray) -> np.ndarray:
        values, gradients = program.constraints(x)
        return program.objective(x)[1] + np.maximum(weights + penalty * values, 0) @ gradients

    x, penalty, change = program.project(start), 10.0, np.inf
    weights, length = 0 * program.constraints(x)[0], np.sum(program.width**2)
    for _ in range(PASSES):
        x, length = _descend(program, functools.partial(slope, weights, penalty), x, length)
        step = np.maximum(program.constraints(x)[0], -weights / penalty)
        weights, before, change = weights + penalty * step, change, np.abs(step).max(initial=0)
        if change < SETTLED / 100:
            break
        penalty *= 1 if change < before / 10 else 5
    return x, slope(weights, 0, x)
