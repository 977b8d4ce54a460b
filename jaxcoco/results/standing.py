"""How far a total is over its limit. The verdict and the warning both judge by this."""

from typing import NamedTuple

import numpy as np

NEARLY, FAR_OVER = 0.01, 0.25  # an excess, as a share of a stated limit
CHANCE = 5  # times Σ max(−g, 0)/√T, which for noise around 0 is two standard deviations of Σ g
CLEARLY = 8  # times Σ max(g, 0)/√T
ONE_SIDED = 0.1  # of Σ |g|
ROUNDING = 1e-6  # of a total


class Standing(NamedTuple):
    """Each has an entry for each constraint, after the axes of any cells."""

    excess: np.ndarray  # in a round, as a mean over the runs
    share: np.ndarray  # of the limit; NaN if none is stated
    nearly: np.ndarray  # whether it is held, or nearly
    far_over: np.ndarray


def standing_of(
    signed: np.ndarray,
    positive: np.ndarray,
    t: np.ndarray,
    runs: np.ndarray | int,
    sizes: np.ndarray,
    hard: bool,
    equalities: np.ndarray,
) -> Standing:
    """From Σ g and Σ max(g, 0) at the rounds `turning_points`, as means over this many runs.

    Without a limit there is nothing that an excess could be a small share of: the sizes of g that a
    rule met would excuse it for one wild step. It is nearly held only if its total is no more than
    chance, or has stopped growing. Chance is read from the rounds that were under the limit.
    """
    flipped = equalities & (signed[-1] < 0) & (not hard)
    signed, positive = (
        np.where(flipped, -signed, signed),
        np.where(flipped, positive - signed, positive),
    )
    total, under = positive if hard else signed, (positive - signed) * (not hard)

    def within_chance(start: int | None) -> np.ndarray:
        rise, room, rounds = (a[-1] - (0 if start is None else a[start]) for a in (total, under, t))
        rounding = 0 if start is None else ROUNDING * np.abs(total[-1])
        return rise <= CHANCE * room / np.sqrt(rounds * runs) + rounding

    settled = within_chance(None) | (len(t) > 1 and within_chance(0))
    share = (excess := total[-1] / t[-1]) / sizes
    stated = np.isfinite(share)
    nearly = np.where(stated, share <= NEARLY, settled) | (excess <= 0)
    far = np.where(
        stated, share > FAR_OVER, total[-1] > ONE_SIDED * (2 * positive[-1] - signed[-1])
    )
    clear = total[-1] > CLEARLY * positive[-1] / np.sqrt(t[-1])
    return Standing(np.where(flipped, -excess, excess), share, nearly, ~nearly & far & clear)


def turning_points(t: np.ndarray) -> np.ndarray:
    """The places of the last recorded round in the first half, if any, and of the last of all."""
    return np.append(np.flatnonzero(t <= t[-1] / 2)[-1:], len(t) - 1)
