"""One algorithm's regret, and the variables that describe its comparator."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from jaxcoco.analysis import hindsight, labels
from jaxcoco.engine.schedule import Outcome
from jaxcoco.studies import planning, progress
from jaxcoco.sweep import Axes


class Regrets:
    """Holds the work that the algorithms of a study can share."""

    def __init__(self, planner: planning.Planner, stale: bool) -> None:
        self.planner, self.request, self.stale = planner, planner.request, stale
        self.params = self.request.axes()

    def variables(self, runs: xr.Dataset, outcome: Outcome, axes: Axes) -> dict[str, Any]:
        if self.planner.setups[0].comparator is None:
            return self._per_run(runs, outcome, axes)
        found = [setup.comparator for setup in self.planner.setups if setup.comparator]
        variables, regret = labels.comparators(found, self.params), runs["regret"].variable
        if self.stale:
            outcome, axes = self._baseline, self.params
            regret = runs["loss"].variable - self.planner.labelled(outcome, axes)["loss"].variable
        if "comparator_residual" in outcome.run and found[0].status == "given":
            worst = np.fmax.reduce(outcome.run["comparator_residual"], axis=-1)
            variables["comparator_residual"] = labels.over_cells(worst, axes)
        if not all(exists := [each.exists for each in found]):
            regret = regret.where(labels.over_cells(exists, self.params))
        return variables | {"regret": regret}

    @functools.cached_property
    def _baseline(self) -> Outcome:
        """Saved runs were measured against an x* that has moved, so its loss is run again."""
        program = self.planner.program(planning.Stay(), self.params, from_comparator=True)
        return self.planner.execute([program])[0]

    def _per_run(self, runs: xr.Dataset, outcome: Outcome, axes: Axes) -> dict[str, Any]:
        if self.planner.keeps_path:
            x = self.request.problem.first_decision
            paths = labels.flat_decisions(outcome.rows, "decision", x, leading=1)
            found, losses = self._solve(axes, list(np.moveaxis(paths, 2, 0)))
        else:
            (found, losses), axes = self._solved_once, self.params
        regret = runs["loss"].variable - labels.over_cells(losses, axes, "round", "seed")
        variables = labels.comparators(
            [*itertools.chain(*found)], axes | {"seed": runs["seed"].values}
        )
        return variables | {"regret": regret.astype(self.request.dtype)}

    @functools.cached_property
    def _solved_once(self) -> tuple:
        """Data that does not depend on the learner gives every algorithm the same x*."""
        return self._solve(self.params, [None] * len(self.planner.setups))

    def _solve(self, axes: Axes, paths: list) -> tuple:
        request, count = self.request, itertools.count(1)
        shown = False if callable(request.progress) else request.progress
        solve: Callable = functools.partial(
            hindsight.solve_runs,
            traits=self.planner.traits,
            dtype=request.dtype,
            root=request.root,
            seeds=request.seeds,
            record=request.record,
        )
        with progress.meter(shown, len(paths) * request.seeds, "comparators") as report:
            solved = [
                solve(setup.problem, played=played, tick=lambda: report(next(count)))
                for setup, played in zip(self.planner.setups_of(axes), paths, strict=True)
            ]
        return tuple(zip(*solved, strict=True))
