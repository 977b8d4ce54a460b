"""Correcting an x* that was solved for on a sample, and saying what error is left.

The best point of a sample fits its noise, and so breaks the true constraint. Regret adds that error
up over every round. So the point is measured on fresh draws: the sample's functions are moved to
the values and slopes found there, and it is solved again.
"""

from typing import NamedTuple

import numpy as np

from jaxcoco._util.sizes import power_of_two
from jaxcoco._util.trees import Tree
from jaxcoco.comparator import programs
from jaxcoco.comparator.fresh_draws import GROUPS, FreshDraws, Means, standard_error
from jaxcoco.comparator.local_solvers import Program, Tangents
from jaxcoco.comparator.oracles import Oracle
from jaxcoco.comparator.programs import Comparator, Limits
from jaxcoco.comparator.windows import narrowed
from jaxcoco.core.model import CONSTRAINT, LOSS, Model
from jaxcoco.core.subgradients import wiggle

FEW_ROWS, MANY_ROWS, LEAST_ROWS = 2**14, 2**20, 2**10  # in the solver's sample
FEW_NUMBERS, MANY_NUMBERS = 2**23, 2**25  # in all those rows
FRESH_NUMBERS = 2**35  # the most that one measurement draws
CORRECTIONS = 4
SETTLED = 6  # times what noise alone gains; a correction that gains less is the last
SURPRISE = 6  # standard errors, by which a settled point's constraints may miss their measurement
HAIR = 3e-5  # of a point's size: enough to leave a kink in float32
SMALLEST = 1e-4  # of the domain's size, which a point at 0 counts as having


class Sizes(NamedTuple):
    """Powers of 2, so that studies of about the same size share one x*."""

    rows: tuple[int, ...]  # of the solver's sample. The next is tried if corrections do not settle
    slope_draws: int
    value_draws: int


def sizes_for(model: Model, rounds: int, seeds: int) -> Sizes:
    """So that each error in regret is about the standard error of the seeds, or less.

    N draws of the constraint move regret by T σ/√N, and the seeds' mean varies by σ √(T/seeds). N
    draws of the slope move it by T d σ²/N, where the seeds' mean varies by σ² √(d/seeds) or more.
    """
    d = model.decision_size
    size = model.data_size + d

    def within(numbers: int, most: int) -> int:
        return int(np.clip(power_of_two(numbers / size), LEAST_ROWS, most))

    many = within(MANY_NUMBERS, MANY_ROWS)
    # A sample of fewer than 16 d rows can get the curvature so wrong that corrections diverge.
    few = min(max(within(FEW_NUMBERS, FEW_ROWS), power_of_two(16 * d)), many)
    rows = tuple(sorted({within(FEW_NUMBERS, FEW_ROWS) if all(model.affine) else few, many}))
    least, most = max(many, 8 * rows[0]), power_of_two(FRESH_NUMBERS / size)
    values = max(least, min(power_of_two(seeds * rounds), most))
    slopes = max(least, min(power_of_two(4 * rounds * (seeds * d) ** 0.5), values))
    return Sizes(rows, slopes, values)


class Attempt(NamedTuple):
    """A solve of the sample's program, with what was added to it."""

    star: Comparator
    weights: np.ndarray  # the solver's multipliers
    program: Program
    tilt: np.ndarray
    limits: Limits

    def gain_over(self, x: np.ndarray) -> float:
        """How much higher this program's Lagrangian is at x than at its own answer."""

        def lagrangian(y: np.ndarray) -> float:
            return self.program.objective(y)[0] + self.weights @ self.limits.mean(y)[0]

        return max(lagrangian(x) - lagrangian(self.star.x), 0)


class Corrected:
    """One sample's program. Build and call it with 64-bit types enabled."""

    def __init__(self, oracle: Oracle, losses: Tree, limits: Limits, fresh: FreshDraws) -> None:
        self.oracle, self.limits, self.fresh = oracle, limits, fresh
        self.program = oracle.program(losses, programs.both_sides(oracle, limits.mean))

    def best(self, sizes: Sizes) -> tuple[Comparator, bool]:
        """x*, and whether the corrections settled."""
        first = now = self._solved(0 * self.oracle.start, self.limits, None)
        excess, settled = 0.0, False
        for sample in range(1, CORRECTIONS + 1):
            if not now.star.exists or settled:
                break
            before, (x, means) = now, self._measured(now, sizes.slope_draws, sample, slopes=True)
            if not (np.isfinite(means.values).all() and np.isfinite(means.slopes).all()):
                message = "the functions or their slopes are not finite there on some fresh draws"
                return now.star._replace(status="inaccurate", message=message, gap=np.nan), False
            tilt = means.slopes[:, 0].mean(axis=0) - self.program.objective(x)[1]
            tilt *= LOSS in self.fresh.roles
            now = self._solved(tilt, shifted(self.limits, x, means), before.star.x)
            if not now.star.exists:
                break
            gain, surprise = now.gain_over(before.star.x), _surprise(before, now, x)
            negligible = gain <= max(self._error_of(now, means, sizes) / 4, 2 * now.star.gap)
            if sample == 1 and (surprise or not negligible):  # it cannot be the last: spare a solve
                continue
            # What a tilt of the size of this one's own error would gain is what that error costs.
            error = _typical_error(np.append(1, now.weights) @ means.slopes)
            noisy = self._solved(tilt + error, now.limits, now.star.x)
            floor = noisy.gain_over(now.star.x) if noisy.star.exists else np.inf
            settled = not surprise and (negligible or gain <= SETTLED * floor)
            excess = floor if settled else max(floor, gain, surprise)
        if not now.star.exists:
            return now.star, False
        return self._finished(first, now, excess, sizes), settled

    def _finished(self, first: Attempt, now: Attempt, excess: float, sizes: Sizes) -> Comparator:
        """With the limits measured once more, on draws that had no part in choosing the point."""
        moves = 0.0
        if CONSTRAINT in self.fresh.roles and self._may_bind(now):
            x, means = self._measured(now, sizes.value_draws, sample := CORRECTIONS + 1)
            before, now = now, self._solved(now.tilt, shifted(now.limits, x, means), now.star.x)
            if not now.star.exists:
                return now.star
            moves = float(standard_error(means.values[:, 1:] @ now.weights))
            if self.oracle.affine["loss"] and excess > moves / 2:
                # On a face of equally good points noise promises much and costs nothing. What is
                # left is then taken to be no more than the corrections really gained.
                earlier = self._measured(first, sizes.value_draws, sample)[1].values
                gains = (earlier - means.values) @ np.append(1, before.weights)
                if LOSS not in self.fresh.roles:
                    loss = self.program.objective
                    gains += loss(first.star.x)[0] - loss(before.star.x)[0]
                excess = min(excess, max(gains.mean() - standard_error(gains), 0))
        star = now.star
        if LOSS in self.fresh.roles:
            star = star._replace(message=f"the loss is corrected on fresh draws; {star.message}")
        # Three standard errors; the excess is the square of an error.
        gap = star.gap + 3 * moves + 9 * excess
        return star._replace(gap=gap, loss_error=float(np.hypot(moves, excess)))

    def _may_bind(self, now: Attempt) -> bool:
        values, error = now.limits.mean(now.star.x)[0], now.limits.error
        return bool(now.weights.any() or (error and (values > -10 * error(now.star.x)).any()))

    def _solved(self, tilt: np.ndarray, limits: Limits, near: np.ndarray | None) -> Attempt:
        origin = self.oracle.start if near is None else near

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = self.program.objective(x)
            return value + tilt @ (x - origin), slope + tilt

        constraints = programs.both_sides(self.oracle, limits.mean)
        program = self.program._replace(objective=objective, constraints=constraints, near=near)
        return Attempt(*programs.solved(self.oracle, program, limits), program, tilt, limits)

    def _measured(
        self, at: Attempt, count: int, sample: int, slopes: bool = False
    ) -> tuple[np.ndarray, Means]:
        x = off_kinks(at.program, self.oracle.start, at.star.x, self.fresh.model.dtype)
        return x, self.fresh.means(x, count, sample, slopes)

    def _error_of(self, now: Attempt, means: Means, sizes: Sizes) -> float:
        """What the last measurement of the limits will leave, in the units of the loss."""
        error = standard_error(means.values[:, 1:] @ now.weights)
        return float(error * min(1, means.draws / sizes.value_draws) ** 0.5)


def _surprise(before: Attempt, now: Attempt, x: np.ndarray) -> float:
    """What it costs that the constraints at x were not as expected, if that is more than noise."""
    if not now.limits.error:
        return 0
    (expected, _), (found, normals) = before.limits.mean(x), now.limits.mean(x)
    rounding = HAIR * (np.abs(normals) @ np.abs(x) + np.abs(found))
    beyond = np.abs(found - expected) > SURPRISE * now.limits.error(x) + rounding
    return float(
        np.maximum(np.abs(before.weights), np.abs(now.weights))
        @ (np.abs(found - expected) * beyond)
    )


def off_kinks(program: Program, center: np.ndarray, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A point next to x that both precisions can hold, and that both see on one side of a kink."""
    inward = program.inner_point(center) - x
    if window := narrowed(program, x):  # each coordinate then has a size of its own
        sizes = np.maximum(np.abs(x), SMALLEST * window.width)
        moved = program.project(x + HAIR * sizes * np.sign(inward) * np.abs(wiggle(len(x))))
    else:
        length = HAIR * max(np.linalg.norm(x), SMALLEST * np.linalg.norm(program.width))
        moved = x + inward * length / max(np.linalg.norm(inward), length)
    return moved.astype(dtype).astype(float)


def shifted(limits: Limits, x: np.ndarray, means: Means) -> Limits:
    """Sampled limits that have the measured values at x, and any slopes that were measured."""
    if not limits.error:
        return limits
    own, normals = limits.mean(x)
    shift, noise = means.values[:, 1:].mean(axis=0) - own, standard_error(means.values[:, 1:])
    turn = 0 * normals if means.slopes is None else means.slopes[:, 1:].mean(axis=0) - normals

    def mean(y: np.ndarray) -> Tangents:
        values, gradients = limits.mean(y)
        return values + shift + turn @ (y - x), gradients + turn

    return Limits(mean, lambda y: noise, f"the average of {means.draws:,} fresh draws")


def _typical_error(by_group: np.ndarray) -> np.ndarray:
    """An error that the mean of these vectors could have, in its direction as in its size."""
    signs = np.resize([1, -1], GROUPS)
    error, sizes = signs @ by_group / GROUPS, standard_error(by_group)
    in_sizes = error[sizes > 0] / sizes[sizes > 0]
    return error / np.sqrt(np.mean(in_sizes**2)) if in_sizes.any() else sizes
