"""`simulate`: check, run, label."""

import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr

from jaxcoco import precision
from jaxcoco.analysis import assumptions, labels
from jaxcoco.engine.checkpoint import Checkpoint
from jaxcoco.engine.schedule import Outcome
from jaxcoco.errors import CocoWarning
from jaxcoco.files import PathLike
from jaxcoco.problem import CONSTANTS, Problem
from jaxcoco.studies import describing, resuming
from jaxcoco.studies.planning import Planner
from jaxcoco.studies.regret import Regrets
from jaxcoco.studies.request import checked


def simulate(
    problem: Problem,
    algorithm: Any,
    *,
    rounds: int | float,
    seeds: int = 1,
    key: Any = 0,
    record: Any = None,
    dtype: Any = None,
    progress: Any = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    keep_decisions: bool = False,
) -> xr.Dataset:
    """Run an algorithm, or a dict of named ones, for every seed and every cell of the sweeps.

    A run's draws depend only on `key`, its seed number and the round, so all algorithms and cells
    see the same randomness. Regret at every round is measured against one point x*, the best for
    the whole horizon.

    Args:
        record: the rounds to keep; by default about 100, log-spaced. The last is always kept.
        dtype: "float32" or "float64". No global setting is touched.
        progress: True, False, or a function of (done, total). By default a terminal gets a bar.
        executor: a dask.distributed Client or a concurrent.futures Executor.
        checkpoint: a folder where work is saved as it comes. The same call resumes from it, and
            one with more rounds or seeds extends it.
        keep_decisions: also keep the decision played in each recorded round.
    """
    request = checked(
        problem, algorithm, rounds, seeds, key, record, dtype, keep_decisions, progress, executor
    )
    with precision.using(request.dtype):
        store, planner = None if checkpoint is None else Checkpoint(checkpoint), Planner(request)
        if store:
            resuming.claim(store, planner)
        programs = [
            planner.program(each, request.axes(name)) for name, each in request.algorithms.items()
        ]
        outcomes = planner.execute(programs, store)
        regrets = Regrets(planner, stale=bool(store and store.stale_regret))
        parts = {
            name: _labelled(planner, regrets, name, outcome)
            for name, outcome in zip(request.algorithms, outcomes, strict=True)
        }

    result = (
        _side_by_side(planner, parts)
        if isinstance(algorithm, Mapping)
        else next(iter(parts.values()))
    )
    notes = describing.notes(planner, parts, result)
    result.attrs = {"notes": "\n".join(notes), **describing.attributes(planner, result)}
    for note in notes:
        warnings.warn(note, CocoWarning, stacklevel=2)
    return labels.finished(result)


def _labelled(planner: Planner, regrets: Regrets, name: str, outcome: Outcome) -> xr.Dataset:
    """One algorithm's runs, with their constants, regret and bounds."""
    request, axes = planner.request, planner.request.axes(name)
    result = planner.labelled(outcome, axes).assign_attrs(setting=request.problem.setting)
    for constant in CONSTANTS:
        values = [float(getattr(setup.problem, constant)) for setup in planner.setups]
        result[constant] = labels.over_cells(values, request.axes())
        result[constant].attrs["estimated"] = int(getattr(request.problem, constant) is None)
    result.update(regrets.variables(result, outcome, axes))
    found = [
        assumptions.guarantee_of(*cell, planner.traits, request.record, broken)
        for cell, broken in zip(
            planner.cells(name), assumptions.broken_in_runs(result), strict=True
        )
    ]
    return result.assign(labels.guarantees(found, axes, len(request.record)))


def _side_by_side(planner: Planner, parts: dict[str, xr.Dataset]) -> xr.Dataset:
    problem, shared = planner.request.problem, set(CONSTANTS)
    if not planner.keeps_path:
        shared |= {name for name in labels.MEANINGS if name.startswith("comparator")}
    if problem.setting == "adversarial" and problem.comparator is not None:
        shared.discard("comparator_residual")  # each algorithm's runs measure their own
    return labels.stacked(parts, planner.request.axes(*parts), shared)
