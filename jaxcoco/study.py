"""`simulate`: check, run, label."""

import itertools
import json
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

import jaxcoco
from jaxcoco import precision, sweep, trees
from jaxcoco.analysis import assumptions, cells, comparator, hindsight, labels, setup
from jaxcoco.engine import executors, schedule, tracing
from jaxcoco.engine.checkpoint import Checkpoint
from jaxcoco.engine.tiles import Plan
from jaxcoco.errors import CocoWarning
from jaxcoco.files import PathLike
from jaxcoco.problem import CONSTANTS, Problem
from jaxcoco.studies import planning, resuming
from jaxcoco.studies import progress as bars
from jaxcoco.studies.request import MOST_BYTES, Request, checked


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
    request = checked(problem, algorithm, rounds, seeds, key, record, dtype, keep_decisions)
    bars.check(progress)
    executors.check(executor)
    with precision.using(request.dtype):
        study = _Study(
            request, progress, executor, None if checkpoint is None else Checkpoint(checkpoint)
        )
        result, notes = study.finish(study.run(), named=isinstance(algorithm, Mapping))
    for note in notes:
        warnings.warn(note, CocoWarning, stacklevel=2)
    return result


class _Study:
    def __init__(
        self, request: Request, progress: Any, executor: Any, store: Checkpoint | None
    ) -> None:
        self.request, self.progress, self.executor, self.store = request, progress, executor, store
        problem, dtype = request.problem, request.dtype
        first = setup.at_cell(problem, {name: values[0] for name, values in request.axes().items()})
        self.traits = tracing.traits_of(trees.cast(tracing.bare(first), dtype))
        request.check_size(self.traits.constraints)
        setups = setup.set_up(problem, self.traits, request.rounds, dtype)

        # What a reacting adversary did can only be rebuilt from every decision that it saw.
        self.keeps_path = setups[0].comparator is None and self.traits.data_uses.decision
        if (
            self.keeps_path
            and request.result_bytes(self.traits.constraints, request.rounds, True) > MOST_BYTES
        ):
            reason = (
                "the runs are too many or too long to keep for a solve in hindsight; pass "
                "comparator= to have regret"
            )
            setups = [
                each._replace(comparator=comparator.missing(first, "failed", reason))
                for each in setups
            ]
            self.keeps_path = False
        self.planner = planning.Planner(request, self.traits, setups)
        if store:
            resuming.claim(store, self.planner, request.keep_decisions or self.keeps_path)
        self.setups = self.planner.setups
        self.solved: dict[Any, tuple] = {}

    def _execute(self, plan: Plan, store: Checkpoint | None) -> list[schedule.Outcome]:
        total = sum(program.cells for program in plan.programs) * plan.seeds * plan.rounds
        with bars.meter(self.progress, total, "rounds") as report:
            return schedule.run(plan, self.executor, store, report)

    def run(self) -> dict[str, xr.Dataset]:
        request, keep = self.request, self.request.keep_decisions or self.keeps_path
        programs = [
            self.planner.program(each, request.axes(name), keep)
            for name, each in request.algorithms.items()
        ]
        record = np.arange(1, request.rounds + 1) if self.keeps_path else request.record
        outcomes = self._execute(
            Plan(programs, request.rounds, request.seeds, record, request.dtype), self.store
        )
        return {
            name: self._label(name, outcome)
            for name, outcome in zip(request.algorithms, outcomes, strict=True)
        }

    def _runs(
        self, outcome: schedule.Outcome, axes: sweep.Axes, keep_decisions: bool = False
    ) -> xr.Dataset:
        x, vector = self.request.problem.first_decision, bool(self.traits.constraint_shape)
        return labels.runs(outcome, axes, x, vector, self.request.record, keep_decisions)

    def _label(self, name: str, outcome: schedule.Outcome) -> xr.Dataset:
        request, axes, params = self.request, self.request.axes(name), self.request.axes()
        result = self._runs(outcome, axes, request.keep_decisions).assign_attrs(
            setting=request.problem.setting
        )
        for constant in CONSTANTS:
            result[constant] = labels.over_cells(
                [float(getattr(each.problem, constant)) for each in self.setups], params
            )
            result[constant].attrs["estimated"] = int(getattr(request.problem, constant) is None)
        result.update(
            self._per_run_regret(result, outcome, axes)
            if self.setups[0].comparator is None
            else self._shared_regret(result, outcome, axes)
        )

        grid = zip(
            sweep.cells_of(axes),
            planning.setup_index(axes, params),
            assumptions.broken_in_runs(result),
            strict=True,
        )
        found = [
            assumptions.guarantee_of(
                sweep.at_cell(request.algorithms[name], cell),
                self.setups[index],
                self.traits,
                request.record,
                broken,
            )
            for cell, index, broken in grid
        ]
        return result.assign(labels.guarantees(found, axes, len(request.record)))

    def _shared_regret(
        self, result: xr.Dataset, outcome: schedule.Outcome, axes: sweep.Axes
    ) -> dict[str, Any]:
        request, params = self.request, self.request.axes()
        found = [each.comparator for each in self.setups if each.comparator]
        variables, regret = labels.comparators(found, params), result["regret"].variable
        residual = outcome.run.get("comparator_residual")
        if (
            self.store and self.store.stale_regret
        ):  # x* has moved, so only its own loss is run again
            if "baseline" not in self.solved:
                program = self.planner.program(planning.Stay(), params, False, from_comparator=True)
                self.solved["baseline"] = tuple(
                    self._execute(
                        Plan(
                            [program], request.rounds, request.seeds, request.record, request.dtype
                        ),
                        None,
                    )
                )
            (baseline,) = self.solved["baseline"]
            regret = result["loss"].variable - self._runs(baseline, params)["loss"].variable
            residual, axes = baseline.run.get("comparator_residual"), params
        if residual is not None and found[0].status == "given":
            variables["comparator_residual"] = labels.over_cells(
                np.fmax.reduce(residual, axis=-1), axes
            )
        if not all(each.exists for each in found):
            regret = regret.where(labels.over_cells([each.exists for each in found], params))
        return variables | {"regret": regret}

    def _per_run_regret(
        self, result: xr.Dataset, outcome: schedule.Outcome, axes: sweep.Axes
    ) -> dict[str, Any]:
        request, params = self.request, self.request.axes()
        paths: Any = [None] * len(self.setups)
        if self.keeps_path:
            paths = np.moveaxis(
                labels.flat_decisions(outcome.rows, "decision", request.problem.first_decision, 1),
                2,
                0,
            )
        else:  # the data does not depend on the learner, so one solve serves every algorithm
            axes = params
        if self.keeps_path or "hindsight" not in self.solved:
            count = itertools.count(1)
            with bars.meter(
                False if callable(self.progress) else self.progress,
                len(paths) * request.seeds,
                "comparators",
            ) as report:
                self.solved["hindsight"] = tuple(
                    hindsight.solve_runs(
                        self.setups[index].problem,
                        self.traits,
                        request.dtype,
                        request.root,
                        request.seeds,
                        request.record,
                        played,
                        lambda: report(next(count)),
                    )
                    for index, played in zip(planning.setup_index(axes, params), paths, strict=True)
                )
        found, losses = zip(*self.solved["hindsight"], strict=True)
        regret = result["loss"].variable - labels.over_cells(losses, axes, "round", "seed")
        per_seed = axes | {"seed": np.arange(request.seeds)}
        return labels.comparators([*itertools.chain(*found)], per_seed) | {
            "regret": regret.astype(request.dtype)
        }

    def finish(self, results: dict[str, xr.Dataset], named: bool) -> tuple[xr.Dataset, list[str]]:
        request, problem = self.request, self.request.problem
        late = [
            name
            for name, each in request.algorithms.items()
            if assumptions.is_late(each, results[name])
        ]
        result = next(iter(results.values()))
        if named:
            shared = {
                str(name)
                for name in result
                if name in CONSTANTS or (str(name).startswith("comparator") and not self.keeps_path)
            }
            if problem.setting == "adversarial" and problem.comparator is not None:
                shared.discard("comparator_residual")
            result = labels.stacked(results, request.axes(*results), shared)
        result = result.drop_vars(
            [name for name in ("regret_bound", "violation_bound") if result[name].isnull().all()]
        )
        for name in result.data_vars:
            result[name].attrs["long_name"] = labels.MEANINGS[str(name)]

        probes = [
            reason
            for name, each in request.algorithms.items()
            for cell, index in zip(
                sweep.cells_of(request.axes(name)),
                planning.setup_index(request.axes(name), request.axes()),
                strict=True,
            )
            for reason in assumptions.failed_probes(sweep.at_cell(each, cell), self.setups[index])
        ]
        notes = [
            *assumptions.failure_notes(result),
            *assumptions.constant_notes(result),
            *[f"the theorems do not apply: {'; '.join(list(dict.fromkeys(probes))[:3])}"]
            * bool(probes),
            *assumptions.comparator_notes(result),
            *assumptions.late_note(late, request.rounds),
        ]
        result.attrs = {
            "algorithms": json.dumps(
                {name: trees.settings_of(each) for name, each in request.algorithms.items()}
            ),
            "sweeps": json.dumps({name: list(request.axes(name)) for name in results}),
            "rounds": request.rounds,
            "seeds": request.seeds,
            "key": int(request.root[0]) << 32 | int(request.root[1]),
            "dtype": request.dtype.name,
            "setting": problem.setting,
            "stream": str(problem.stream),
            "domain": type(problem.domain).__name__,
            "diameter": float(problem.domain.diameter),
            "params": json.dumps(
                {
                    name or "params": np.asarray(getattr(leaf, "values", leaf)).tolist()
                    for name, leaf in trees.by_path(problem.params).items()
                    if np.size(leaf) <= 100
                }
            ),
            "functions": self.traits.identity,
            "estimated": " ".join(name for name in CONSTANTS if getattr(problem, name) is None),
            "notes": "\n".join(notes),
            "comparator_status": _distinct(result["comparator_status"]),
            "comparator_message": _distinct(result["comparator_message"]),
            "no_bounds": _distinct(result["guarantee_note"]),
            "jaxcoco_version": jaxcoco.__version__,
            "jax_version": jax.__version__,
        }
        return cells.coded(result.drop_vars("comparator_message")), notes


def _distinct(texts: xr.DataArray) -> str:
    return "\n".join([text for text in np.unique(texts.values) if text][:10])
