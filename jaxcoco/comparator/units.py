"""What counts as small for a program's loss, and for each of its constraints."""

from typing import NamedTuple

import numpy as np

from jaxcoco.comparator.local_solvers import Program, Tangents

NEARBY = 1e-2  # of a point's own size
SMALLEST = 1e-4  # of the domain's size, which a point at 0 counts as having


class Units(NamedTuple):
    """How much each function changes over the domain, going by its tangents at a few points."""

    loss: float
    constraints: np.ndarray

    @classmethod
    def around(cls, program: Program, x: np.ndarray, share: float = 0.5) -> "Units":
        """From x, and from this share of the way to other points."""
        width = program.upper - program.lower
        places = np.random.default_rng(0).random((2, len(x)))
        others = [program.project(program.lower + width * place) for place in places]
        points = [x, *((1 - share) * x + share * other for other in others)]
        loss = _typical([np.linalg.norm(program.objective(y)[1] * width) for y in points])
        tangents = map(program.constraints, points)
        limits = _typical([np.abs(g) + np.linalg.norm(dg * width, axis=1) for g, dg in tangents])
        return cls(float(loss), limits)

    def divide(self, program: Program) -> Program:
        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = program.objective(x)
            return value / self.loss, gradient / self.loss

        def constraints(x: np.ndarray) -> Tangents:
            values, gradients = program.constraints(x)
            return values / self.constraints, gradients / self.constraints[:, None]

        return program._replace(objective=objective, constraints=constraints)


def relative_size(program: Program, x: np.ndarray) -> float:
    """As a share of the domain's."""
    width = np.linalg.norm(program.upper - program.lower)
    return float(np.clip(np.linalg.norm(x) / width, SMALLEST, 1))


def curvatures(program: Program, x: np.ndarray) -> np.ndarray:
    """Along each coordinate, with a row for the loss and then one for each constraint."""

    def slopes(y: np.ndarray) -> np.ndarray:
        return np.vstack([program.objective(y)[1], program.constraints(y)[1]])

    width, here = program.upper - program.lower, slopes(x)
    moves = 1e-6 * np.where(2 * (x - program.lower) > width, -width, width)
    rises = [(slopes(x + move) - here)[:, i] for i, move in enumerate(np.diag(moves))]
    return np.nan_to_num(np.abs(np.transpose(rises) / moves), posinf=0)


def _typical(ranges: list) -> np.ndarray:
    finite = np.nan_to_num(ranges, nan=0, posinf=0)
    middle, largest = np.median(finite, axis=0), finite.max(axis=0)
    return np.where(middle > 0, middle, np.where(largest > 0, largest, 1))
