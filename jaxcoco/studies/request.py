"""The arguments of `simulate`, checked and put in one form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcoco import checks, precision, sweep, trees
from jaxcoco.algorithms.base import check_fit
from jaxcoco.analysis.labels import RESERVED
from jaxcoco.engine import draws, executors, tracing
from jaxcoco.errors import InputError
from jaxcoco.problem import Problem
from jaxcoco.studies import progress as bars
from jaxcoco.sweep import Axes

MOST_BYTES = 4e9  # of a result


class Request(NamedTuple):
    problem: Problem
    algorithms: dict[str, Any]
    rounds: int
    seeds: int
    root: np.ndarray
    record: np.ndarray
    dtype: np.dtype
    keep_decisions: bool
    progress: Any
    executor: Any

    def axes(self, *names: str) -> Axes:
        """The sweeps of the named algorithms, then those in `params`."""
        return sweep.axes_of(*(self.algorithms[name] for name in names), self.problem.params)

    def result_bytes(self, constraints: int, rounds: int, keep_decisions: bool) -> float:
        size = trees.flatten(self.problem.first_decision).size
        runs = len(self.algorithms) * sweep.size_of(self.axes(*self.algorithms)) * self.seeds
        return float(
            runs
            * (rounds * (2 + 4 * constraints + size * keep_decisions) + 6 * size)
            * self.dtype.itemsize
        )

    def check_size(self, constraints: int) -> None:
        size = self.result_bytes(constraints, len(self.record), self.keep_decisions)
        if size > MOST_BYTES:
            raise InputError(
                f"the result would take {size / 1e9:,.1f} GB, and the limit is "
                f"{MOST_BYTES / 1e9:g} GB: "
                f"lower seeds ({self.seeds:,}), the sweeps, or the rounds in record "
                f"({len(self.record):,})"
            )


def by_name(algorithm: Any) -> dict[str, Any]:
    """A dict of algorithms as it is, and a single one under the name of its class."""
    if isinstance(algorithm, Mapping):
        return dict(algorithm)
    return {type(algorithm).__name__: algorithm}


def default_record(rounds: int) -> np.ndarray:
    """About 100 log-spaced rounds. A longer horizon's are among a shorter one's, for extending."""
    for per_decade in (64, 32, 16):
        grid = np.round(10 ** (np.arange(per_decade * np.log10(rounds)) / per_decade)).astype(
            np.int64
        )
        record = np.union1d(grid[grid < rounds], [rounds])
        if len(record) <= 128:
            break
    return record


def _record(record: Any, rounds: int) -> np.ndarray:
    if record is None:
        return default_record(rounds)
    if not np.iterable(record) or isinstance(record, str):
        raise InputError(
            f"record must list the rounds to keep, such as [10, 100], not be {record!r}"
        )
    if isinstance(record, range) and len(record) * 24 > MOST_BYTES:
        raise InputError(
            f"record lists {len(record):,} rounds, more than a result of {MOST_BYTES / 1e9:g} "
            "GB holds: list fewer"
        )
    listed = np.asarray(record if hasattr(record, "shape") else list(record)).ravel()
    if (
        listed.dtype.kind not in "iuf"
        or not (
            np.isclose(listed, listed.round(), 1e-12)
            & (listed.round() >= 1)
            & (listed.round() <= rounds)
        ).all()
    ):
        raise InputError(
            f"record must list whole numbers from 1 to rounds ({rounds:,}), not {listed}"
        )
    return np.union1d(listed.round().astype(np.int64), [rounds])


def checked(
    problem: Problem,
    algorithm: Any,
    rounds: Any,
    seeds: Any,
    key: Any,
    record: Any,
    dtype: Any,
    keep_decisions: Any,
    progress: Any,
    executor: Any,
) -> Request:
    bars.check(progress)
    executors.check(executor)
    rounds = tracing.check_rounds(problem, rounds)
    algorithms = by_name(algorithm)
    if not algorithms or not all(isinstance(name, str) for name in algorithms):
        raise InputError(
            'several algorithms go in a dict with a name for each, such as {"paper": PrimalDual()}'
        )
    for each in algorithms.values():
        check_fit(each, tracing.context_of(problem, 1, rounds))
    request = Request(
        problem,
        algorithms,
        rounds,
        checks.count("seeds", seeds),
        draws.root_of(key),
        _record(record, rounds),
        precision.chosen(dtype),
        checks.flag("keep_decisions", keep_decisions),
        progress,
        executor,
    )
    if taken := RESERVED & set(request.axes(*algorithms)):
        raise InputError(
            f"a sweep cannot be called {taken.pop()!r}, which the result uses: rename it with "
            "Sweep(values, name=...)"
        )
    request.check_size(constraints=1)
    return request
