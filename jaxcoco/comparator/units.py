"""What counts as small for a program's loss, and for each of its constraints."""

from typing import NamedTuple

import numpy as np

from jaxcoco.comparator.local_solvers import Program, Tangents


class Units(NamedTuple):
    """How much each function changes over the domain, going by its tangents at a few points."""

    loss: float
    constraints: np.ndarray

    @classmethod
    def around(cls, program: Program, x: np.ndarray) -> "Units":
        """From x, and from halfway to other points."""
        width = program.width
        places = np.random.default_rng(0).random((2, len(x)))
        others = [program.project(program.lower + width * place) for place in places]
        points = [x, *((x + other) / 2 for other in others)]
        loss = _typical([np.linalg.norm(program.objective(y)[1] * width) for y in points])
        tangents = map(program.constraints, points)
        limits = _typical([np.abs(g) + np.linalg.norm(dg * width, axis=1) for g, dg in tangents])
        return cls(float(loss), limits)

    @property
    def least_loss(self) -> float:
        """The size of a loss that nears 0 without end, as one does on separable data."""
        return 1e-7 * min(self.loss, 1)

    def divide(self, program: Program) -> Program:
        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = program.objective(x)
            return value / self.loss, gradient / self.loss

        def constraints(x: np.ndarray) -> Tangents:
            values, gradients = program.constraints(x)
            return values / self.constraints, gradients / self.constraints[:, None]

        return program._replace(objective=objective, constraints=constraints)


def _typical(ranges: list) -> np.ndarray:
    finite = np.nan_to_num(ranges, nan=0, posinf=0)
    middle, largest = np.median(finite, axis=0), finite.max(axis=0)
    return np.where(middle > 0, middle, np.where(largest > 0, largest, 1))
