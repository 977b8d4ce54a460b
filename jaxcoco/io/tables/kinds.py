"""Tests of whether columns are of one kind. They look at values, since names come in any language.

Each takes the complete rows of the columns that are left, and reports those that stand apart.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxcoco.io.tables.fields import listed

ENOUGH_ROWS = 50  # with fewer, separate columns can move alike by chance
_REPEAT = "nearly a repeat of another column"


class Odd(NamedTuple):
    columns: Any  # a mask
    reason: str
    clear: Any = True  # whether each can be left out without asking
    least_rows: int = 5  # with fewer, the finding may be chance


Test = Callable[[pd.DataFrame], Odd]


def constant(values: pd.DataFrame) -> Odd:
    return Odd(values.max() == values.min(), "the same in every row")


def labels(values: pd.DataFrame) -> Odd:
    whole, low = (values % 1 == 0).all(), values.min()
    small = whole & low.between(0, 1) & (values.max() <= 100)
    return Odd(small & (~whole | (low < 0)).any(), "small whole numbers, like a label or a count")


def other_scale(decibels: pd.Series, gap: float) -> Odd:
    """A few columns far above the rest are clear. A cheap zone or a weak channel may be real."""
    levels = np.sort(decibels)
    steps = np.diff(levels, prepend=levels[0])
    above = decibels >= levels[steps.argmax()]
    odd = (above if above.mean() <= 0.5 else ~above) & (steps.max() > gap)
    reason = f"on another scale than {listed(decibels.index[~odd], 3)}"
    clear = above.mean() <= 0.2 and steps.max() > 1.5 * gap and (steps > gap).sum() == 1
    return Odd(odd, reason, clear, least_rows=2)


def _apart(a: np.ndarray, b: np.ndarray, metric: str = "cityblock") -> np.ndarray:
    return scipy.spatial.distance.cdist(a, b, metric)


def _sample(values: Any) -> np.ndarray:
    """A row for each column, short enough to compare thousands of columns in pairs."""
    return np.ascontiguousarray(np.asarray(values)[:: 1 + len(values) // 400].T)


def _repeats(distances: np.ndarray, within: Any) -> Any:
    """Which columns are nearer than `within` to an earlier one."""
    return np.tril(distances < np.reshape(within, (-1, 1)), -1).any(axis=1)


def copies(values: pd.DataFrame, may_share: int = ENOUGH_ROWS) -> Odd:
    """Columns that ever part are distinct. Under `may_share` rows, only an exact copy is clear."""
    columns, spread = _sample(values), (values - values.mean()).abs().mean()
    shared = _repeats(_apart(columns, columns, "hamming"), 0.5)
    exact = values.T.duplicated().to_numpy()
    clear = exact | (len(values) >= np.where(shared, may_share, ENOUGH_ROWS))
    return Odd(_repeats(_apart(columns, columns, "chebyshev"), 0.05 * spread), _REPEAT, clear)


def average(values: pd.DataFrame) -> Odd:
    apart = values.sub(values.mean(axis=1), axis=0)
    close = (apart.std() < 0.1 * apart.std().median()) & (apart.mean().abs() < apart.std().median())
    return Odd(close, "nearly the mean of the other columns")


def no_returns(values: pd.DataFrame) -> Odd:
    """Returns fall on both sides of 0, or of 1 if they are price ratios."""
    centre = 0 if (values < 0).any(axis=None) else 1
    one_sided = (values >= centre).all() | (values <= centre).all()
    return Odd(one_sided & ((values.median() - centre).abs() > 0.1), "far from any return")


def volumes(prices: pd.DataFrame) -> Odd:
    """A price keeps its moves, however wild, while a volume jumps and comes back."""
    moves = (2 * prices.diff() / (prices.abs() + prices.abs().shift())).iloc[1:].fillna(0)
    jump, positive = moves.abs().median(), (prices > 0).mean() > 0.9
    size, undone = (moves**2).mean(), -(moves * moves.shift()).mean()
    share, chance = undone / size, 3 / len(moves) ** 0.5  # about 0 for a price, and ½ for noise
    calm, whole = positive & (jump <= 0.06), (prices % 1 == 0).all()
    counts, noise = whole & ~whole[calm].all(), share > max(0.3, chance)
    wild = ~calm & ((jump > 4 * jump[calm].max()) | noise & (jump > 0.15) & (share < 0.15).any())
    # In a few rows, only whole numbers or moves of about 30% tell against a price.
    suspect = wild & (counts | noise | (size + undone > 0.085)) & (share > 0.1 - 3 / len(moves))
    clear = noise & (jump > 0.15) | counts & ((size + 2 * undone > 0.1) | (share > chance))
    # A price soon strays further than its moves. A lone wild column that has not is in doubt.
    tethered = (size > 0.02) & (jump > 0.05) & (moves.cumsum().var() < 3 * size)
    doubt = ~suspect & tethered & (size > 4 * size[~tethered].max())
    # Where most columns are not positive, the table more likely holds returns.
    odd = (suspect | doubt).where(positive, (~positive).sum() < calm.sum())
    return Odd(odd, "jumps like a volume, not like a price", clear & ~doubt | ~positive)


def bars(prices: pd.DataFrame) -> Odd:
    """A high and a low, about two moves apart, enclose the rest. The open follows the close."""
    now, before, steps = _log_prices(prices)
    gaps, nights, both = _apart(now, now), _apart(now, before), np.hstack([now, before])
    # Real exports have a few bars whose quotes are out of order.
    under = np.array([(own <= both).mean(axis=1) > 0.97 for own in both]) & (gaps > 0)
    odd, clear = np.zeros((2, len(now)), bool)
    for i in np.flatnonzero(under.any(axis=0) & under.any(axis=1)):
        high, low = (np.where(side, gaps[i], np.inf).argmin() for side in (under[i], under[:, i]))
        inner = np.flatnonzero(under[low] & under[:, high])
        bar, move = np.unique([low, high, i, *inner]), steps[[high, low]].mean()
        if len(inner) == 2 and len(prices) >= 15 and gaps[high, low] < 7 * move:
            start, close = inner if nights[*inner] < nights[*inner[::-1]] else inner[::-1]
            follows = nights[start, close] < 0.6 * min(nights[close, start], 1.5 * steps[i])
            clear[[low, high, start]] |= follows
        # An asset keeps its place between two others, while a quote roams over the range.
        place = (both[i] - both[low]) / (both[high] - both[low] + 1e-12)
        roams = np.abs(np.subtract(*np.split(place, 2))).mean() > min(0.2, len(prices) / 80)
        together = len(prices) >= ENOUGH_ROWS or np.ptp(bar) <= 4 * np.gcd.reduce(np.diff(bar))
        odd[bar] |= gaps[high, low] < 4 * move and roams and together and not clear[high]
    # A few of many assets keep their order for a while by chance, and stand anywhere in the table.
    odd &= len(prices) >= ENOUGH_ROWS or odd.mean() > 0.4
    return Odd(odd | clear, "other quotes of one asset", clear)


def same_asset(prices: pd.DataFrame) -> Odd:
    """Such as a bid and an ask, a price in two units, or the close of the day before."""
    now, before, steps = _log_prices(prices)
    gaps, moves = _apart(now, now), _apart(now - before, now - before)
    again = _repeats(moves, 0.03 * steps) | _repeats(gaps, 0.2 * steps)
    near = min(0.6, len(prices) / 40) * np.minimum(steps[:, None], gaps)
    for i, leads in enumerate(_apart(now, before) < near):
        again[i] |= (leads & ~again).any()
    return Odd(again, _REPEAT, _repeats(moves, 1e-4 * steps) | (len(prices) >= ENOUGH_ROWS))


def _log_prices(prices: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each period's, those of the period before, and the sum of each column's moves."""
    logs = np.log(prices.where(prices > 0))
    now, before = _sample(logs.iloc[1:]), _sample(logs.iloc[:-1])
    return now, before, np.abs(now - before).sum(axis=1)
