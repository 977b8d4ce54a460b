"""Tuning each rule on each problem, and measuring the choices on fresh seeds."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxcoco import sweep
from jaxcoco._tracing.fingerprint import saved_digest
from jaxcoco._util import progress as meters
from jaxcoco._util import trees, validate
from jaxcoco.allocation import Allocation
from jaxcoco.comparison.latex import booktabs
from jaxcoco.comparison.ranking import Ranking, ranking_of, request_for
from jaxcoco.errors import CocoWarning, InputError, notes_kept_quiet
from jaxcoco.problem import Problem, check_rounds
from jaxcoco.results.cells import cells_of, label_of
from jaxcoco.simulation.horizons import at_horizon
from jaxcoco.simulation.inspection import traced_jobs
from jaxcoco.tuning import Stages, best_within, checked_budget

MEANS = ("score", "regret", "violation", "loss")
FIGURES = [name + end for name in MEANS for end in ("", "_low", "_high")]
METHOD = ["settings", "ranked_by", "budget", "rounds", "seeds", "note"]
COLUMNS = ["problem", "algorithm", "rank", *FIGURES, *METHOD]


class Comparison(NamedTuple):
    """What `compare` found.

    Attributes:
        table: A row for each problem and rule, with the means on fresh seeds.
        chosen: By problem and then rule, the rule at its best cell; None if it could not play.
        results: By problem, the chosen rules' runs on fresh seeds.
    """

    table: pd.DataFrame
    chosen: dict[str, dict[str, Any]]
    results: dict[str, xr.Dataset]

    def to_latex(self) -> str:
        """The table as a `tabular` of mean ± interval. It needs only the package booktabs."""
        return booktabs(self.table)


class _Choice(NamedTuple):
    rule: Any  # None if it cannot play
    settings: str
    notes: list[str]


def compare(
    problems: Mapping[str, Problem | Allocation],
    algorithms: Mapping[str, Any] | Callable[[int], Mapping[str, Any]],
    *,
    rounds: int | Mapping[str, int],
    seeds: int = 64,
    key: int | jax.Array = 0,
    budget: ArrayLike | Mapping[str, ArrayLike] | None = None,
    progress: bool | Callable[[int, int], object] | None = None,
    **options: object,
) -> Comparison:
    """Tune each rule on each problem over its own Sweeps, and rank the choices on fresh seeds.

    The score is regret + 2 Σ_k λ_k* max(violation_k, 0), which fines violation at twice its worth.
    Where there is no multiplier λ*, and in the adversarial setting, rules are ranked by loss within
    a budget of violation, and one that is over it has an infinite score. A rule that cannot play
    keeps its row, whose `note` says why. That, and a choice at the edge of a grid, also warn.

    Args:
        problems: By name, without Sweeps.
        algorithms: By name, or a function from the horizon to that dict. Different rules' Sweeps
            may share a name.
        rounds: The horizon, or a dict with one for each problem.
        seeds: The number of runs in each cell, and of fresh runs.
        key: Selects the random numbers.
        budget: Where there is no score, the most that each constraint's violation may be, which in
            the adversarial setting is Σ max(g, 0). A dict gives it by problem. By default it is
            G √T, where G is the problem's `constraint_bound`.
        progress: As for `simulate`. It counts the searches and the fresh studies.
        **options: Further arguments of `simulate`, such as `executor` and `checkpoint`.

    Returns:
        A named tuple of the `table`, the `chosen` rules and the `results`, with `to_latex()`.

    Examples:
        >>> import jaxcoco as coco
        >>> rules = {"guarded": coco.Guarded(), "paper": coco.PrimalDual()}
        >>> found = coco.compare({"budget": coco.catalog.scalar_budget()}, rules, rounds=1000)
        >>> found.table["rank"].tolist()
        [1, 2]

    References:
        docs/guides/choosing.md, "A fair comparison".
    """
    meters.check_progress(progress)
    _require_names("problems", problems)
    for name, given in ("rounds", rounds), ("budget", budget):
        if isinstance(given, Mapping) and (unknown := given.keys() - problems.keys()):
            raise InputError(f"{name} names {unknown.pop()!r}, which is none of the problems")
    folder, studies = options.pop("checkpoint", None), []
    for name, problem in problems.items():
        horizon = validate.count(f"the rounds of {name}", _for_problem(rounds, name))
        if not isinstance(problem, Allocation):
            check_rounds(problem, horizon)
        own = problem.resources(horizon).totals if isinstance(problem, Allocation) else ()
        validate.no_sweeps(f"the problem {name!r} of compare", "several names", problem.params, own)
        _require_names("algorithms", rules := at_horizon(algorithms, horizon))
        most = _for_problem(budget, name)
        stages = Stages(horizon, seeds, key, folder, options | {"progress": False})
        studies.append(
            (name, problem, rules, stages, most if most is None else checked_budget(most))
        )

    rows, chosen, results, done = [], {}, {}, 0
    total = sum(len(rules) + 1 for _, _, rules, _, _ in studies)
    with meters.meter(progress, total, "studies") as report:
        for name, problem, rules, stages, most in studies:
            ranking, choices = ranking_of(problem, stages, most), {}
            for label, rule in rules.items():
                choices[label] = _choose(problem, rule, stages, ranking, (name, label))
                report(done := done + 1)
            chosen[name] = {label: each.rule for label, each in choices.items()}
            if playing := {label: rule for label, rule in chosen[name].items() if rule is not None}:
                settings = [[label, trees.settings_of(rule)] for label, rule in playing.items()]
                with notes_kept_quiet():  # they stay in the result, and the table tells the rest
                    results[name] = stages.fresh(problem, playing, _folder(name, settings))
            about = {"problem": name, "rounds": stages.rounds, "seeds": seeds}
            rows += [about | row for row in _rows(choices, results.get(name), ranking)]
            report(done := done + 1)
    table = pd.DataFrame(rows, columns=[*COLUMNS, "warning"]).astype({"rank": "Int64"})
    for row in table[table["warning"] != ""].itertuples():
        warnings.warn(f"{row.algorithm} on {row.problem}: {row.warning}", CocoWarning, stacklevel=2)
    if budget is not None and table["budget"].isna().all():
        unused = "budget was not used: every problem has a multiplier, and is ranked by the score"
        warnings.warn(unused, CocoWarning, stacklevel=2)
    return Comparison(table[COLUMNS], chosen, results)


def _for_problem(given: Any, name: str) -> Any:
    return given.get(name) if isinstance(given, Mapping) else given


def _require_names(argument: str, given: Any) -> None:
    if not isinstance(given, Mapping) or not given or not all(isinstance(k, str) for k in given):
        raise InputError(f"{argument} must be a dict with a name for each, not {given!r:.80}")


def _folder(*about: Any) -> str:
    """A name that any file system takes. A study whose rules change gets a new one."""
    return saved_digest([np.frombuffer(json.dumps(about).encode(), np.uint8)])[:16]


def _choose(problem: Any, rule: Any, stages: Stages, ranking: Ranking, names: tuple) -> _Choice:
    try:
        rule = at_horizon(rule, stages.rounds)
        traced_jobs(request_for(problem, {"rule": rule}, stages))
    except InputError as refusal:
        return _Choice(None, "", [f"it cannot play: {refusal}"])
    if not (grid := sweep.grid_of(rule)):
        return _Choice(rule, "", [])
    # The loss ranks the cells as their regret would, so no x* is solved for.
    without = {"optimum": False} if isinstance(problem, Allocation) else {"comparator": False}
    searching = stages._replace(options=stages.options | {"record": [], "keep_decisions": False})
    folder = _folder(names, trees.settings_of(rule))
    searched = searching.search(problem.replace(**without), rule, folder)
    standings = np.array([ranking.standing(cell) for _, cell in cells_of(searched)])
    cells = sweep.cells_in(grid)
    cell = cells[best := best_within(*standings.T)]
    notes = [] if ranking.is_random else ["it was tuned on the same data, which no seed changes"]
    for dim, values in grid.items():
        others = standings[[each[dim] != cell[dim] for each in cells]]
        tied = (others == standings[best]).all(axis=1).any()
        at_edge = cell[dim] in (values.min(), values.max()) and cell[dim] != 0
        if at_edge and len(others) and not tied and np.isfinite(standings[best, 0]):
            notes.append(f"{dim} = {cell[dim]:.4g} is at the edge of its grid")
    settings = label_of({"algorithm": ""} | cell).removeprefix(", ")
    return _Choice(sweep.at_cell(rule, cell), settings, notes)


def _rows(
    choices: dict[str, _Choice], result: xr.Dataset | None, ranking: Ranking
) -> Iterator[dict[str, Any]]:
    """In the order of the rules. Those over the budget rank last, by how far they are over."""
    cells = {} if result is None else {k["algorithm"]: cell for k, cell in cells_of(result)}
    standings = {name: ranking.standing(cell) for name, cell in cells.items()}
    order = {k: (max(over, 0), cost) for k, (cost, over) in standings.items() if np.isfinite(cost)}
    scored = ranking.multipliers is not None
    for name, choice in choices.items():
        row: dict[str, Any] = {"algorithm": name, "settings": choice.settings}
        row["ranked_by"] = "score" if scored else f"loss within a budget of {ranking.metric}"
        row["budget"], faults, over = np.nan if scored else ranking.budget.max(), choice.notes, []
        if name in order:
            row |= ranking.figures(cells[name])
            row["rank"] = 1 + sum(each < order[name] for each in order.values())
            if order[name][0] > 0:
                row |= dict.fromkeys(("score", "score_low", "score_high"), np.inf)
                over = ["it is over the budget of violation"]
            faults = faults + _doubts_on_regret(cells[name])
        elif name in cells:
            failed = cells[name]["failed_at"].values > 0
            faults = [*faults, f"{failed.sum():,} of its {len(failed):,} runs failed"]
        yield row | {"note": "; ".join(faults + over), "warning": "; ".join(faults)}


def _doubts_on_regret(cell: xr.Dataset) -> list[str]:
    statuses = set(np.ravel(cell.get("comparator_status", "given")).tolist())
    return [f"its x* is {status}" for status in sorted(statuses - {"given", "optimal", "skipped"})]
