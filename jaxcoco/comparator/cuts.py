"""The planes below a program's functions, and the points that they suggest."""

from typing import Any

import numpy as np
import scipy

from jaxcoco.comparator.local_solvers import Program

FEASIBLE = 1e-8  # of a constraint's range over the domain
LP_OPTIONS = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "presolve": False,
}


def is_infeasible(found: "scipy.optimize.OptimizeResult") -> bool:
    """SciPy has one status for a program that is proved infeasible and one that HiGHS refused."""
    return found.status == 2 and "model error" not in found.message.lower()


class Cuts:
    """The planes so far, as rows `normal · u + lift · level ≤ limit`; x = origin + sizes · u."""

    def __init__(self, program: Program, origin: np.ndarray) -> None:
        self.program, self.origin = program, origin
        self.sizes = np.maximum(program.width, 1e-300) * len(origin) ** 0.5
        self.box = (program.lower - origin) / self.sizes, (program.upper - origin) / self.sizes
        self.rows = np.empty((0, len(origin) + 2))
        # For each row, the number of its constraint or else -1, and what it was divided by.
        self.owners, self.units, self.count = np.empty(0, int), np.empty(0), 0
        self.points: list[np.ndarray] = []
        self.scores: list[tuple[float, float]] = []  # the objective and the worst violation
        offset, normals = program.planes
        for sign in (1, -1):
            self._add(origin, sign * (offset + normals @ origin), sign * normals)
        self.permanent = len(self.rows)

    def _add(
        self,
        x: np.ndarray,
        values: np.ndarray,
        gradients: np.ndarray,
        lift: float = 0,
        owners: Any = -1,
    ) -> None:
        limits = gradients @ (x - self.origin) - values
        rows = np.column_stack([gradients * self.sizes, np.full(len(values), lift), limits])
        lengths = np.linalg.norm(rows[:, :-1], axis=1)
        # A flat plane says nothing, unless it is above 0: then nothing is feasible.
        keep = np.isfinite(rows).all(axis=1) & ((lengths > 1e-14) | (values > FEASIBLE))
        units = np.maximum(lengths[keep], 1e-14 + np.abs(limits[keep]) / 1e3)
        self.rows = np.vstack([self.rows, rows[keep] / units[:, None]])
        self.owners = np.append(self.owners, np.broadcast_to(owners, keep.shape)[keep])
        self.units = np.append(self.units, units)

    def support(self, slope: np.ndarray) -> None:
        """Add the plane with this slope that touches the domain from below."""
        if self.program.floor and (length := np.linalg.norm(slope)) > 0:
            up = slope / length
            self._add(self.origin, np.array([self.program.floor(up) - up @ self.origin]), -up[None])

    def visit(self, y: np.ndarray, cuts: int | None = 8) -> None:
        """Take planes at the point of the domain nearest to y."""
        x = self.program.project(y)
        if np.linalg.norm(y - x) > 1e-10 * self.sizes.mean():
            if self.program.floor:  # which holds even if the projection is inexact
                self.support(x - y)
            else:
                self._add(x, np.zeros(1), (y - x)[None] / np.linalg.norm(y - x))
        for _ in range(20):  # a function may be infinite on the boundary
            value, gradient = self.program.objective(x)
            values, gradients = self.program.constraints(x)
            if np.isfinite([value, *gradient, *values]).all():
                break
            x = (x + (self.points[0] if self.points else self.origin)) / 2
        else:
            return
        worst, self.count = np.argsort(-values)[:cuts], len(values)
        self._add(x, np.array([value]), gradient[None], lift=-1)
        self._add(x, values[worst], gradients[worst], owners=worst)
        self._add(x, *self.program.walls(x))
        self.points.append(x)
        self.scores.append((value, values.max(initial=0)))

    def lowest(self) -> "scipy.optimize.OptimizeResult":
        """The least level that the planes allow, with the `multipliers` of the constraints.

        Far too many planes are thinned out.
        """
        cost = np.eye(1, len(self.origin) + 1, len(self.origin))[0]
        bounds = [*zip(*self.box, strict=True), (None, None)]
        normals, limits = self.rows[:, :-1], self.rows[:, -1]
        for options in (LP_OPTIONS, {}):
            found = scipy.optimize.linprog(cost, normals, limits, bounds=bounds, options=options)
            if found.status == 0 or is_infeasible(found):
                break
        if found.status != 0:
            return found
        own, most = self.owners >= 0, 100 + 8 * len(self.origin)
        shares = np.maximum(-found.ineqlin.marginals, 0) / self.units
        found.multipliers = np.bincount(self.owners[own], shares[own], self.count).astype(float)
        if len(self.rows) > 2 * most:
            found.slack[: self.permanent] = found.slack[-most // 2 :] = -1
            kept = np.sort(np.argsort(found.slack)[: 3 * most // 2])
            self.rows, self.owners, self.units = (
                self.rows[kept],
                self.owners[kept],
                self.units[kept],
            )
        return found

    def nearest(self, x: np.ndarray, level: float) -> np.ndarray | None:
        """The point nearest to x that the planes allow at this level (least squares)."""
        u, identity = (x - self.origin) / self.sizes, np.eye(len(x))
        normals = np.vstack([self.rows[:, :-2], -identity, identity])
        limits = self.rows[:, -1] - self.rows[:, -2] * level
        excess = normals @ u - np.concatenate([limits, -self.box[0], self.box[1]])
        unit, target = excess.max(), np.eye(1, len(x) + 1, len(x))[0]
        if unit <= 0:
            return None
        system = np.vstack([-normals.T, np.maximum(excess / unit, -1e9)])
        try:
            residual = (
                system @ scipy.optimize.nnls(system, target, maxiter=20 * len(excess))[0] - target
            )
        except RuntimeError:
            return None
        found = residual[-1] < -1e-14
        return x - self.sizes * unit * residual[:-1] / residual[-1] if found else None

    def best(self, bound: float) -> tuple[np.ndarray, float, float]:
        """The point that is closest to both the bound and feasibility, with its two scores."""
        values, violations = np.array(self.scores).T
        index = np.argmin(np.maximum(values - bound, violations - FEASIBLE / 2))
        return self.points[index], values[index], violations[index]
