"""Turning the engine's arrays into a labelled Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from jaxcoco import sweep, trees
from jaxcoco.algorithms.base import Guarantee
from jaxcoco.analysis.cells import coded
from jaxcoco.analysis.comparator import Comparator
from jaxcoco.engine.schedule import Outcome
from jaxcoco.sweep import Axes
from jaxcoco.trees import Tree

MEANINGS = {
    "loss": "Σ f(x_τ)",
    "regret": "Σ f(x_τ) − f(x*), against the one point x* of the whole horizon",
    "violation": "Σ g(x_τ)",
    "hard_violation": "Σ max(g(x_τ), 0)",
    "queue": "Q after the round",
    "multiplier": "the weight on ∇g, against 1 on ∇f, in the round",
    "decision": "the decision played in the round",
    "failed_at": "the first round with a value that is not finite, else 0",
    "final_decision": "the decision after the last round",
    "average_decision": "the mean of the decisions played",
    "max_loss_grad": "the largest |∇f| met",
    "max_constraint_grad": "the largest |∇g_k| met",
    "max_constraint": "the largest |g_k| met",
    "loss_lipschitz": "Lf",
    "constraint_lipschitz": "Lg",
    "constraint_bound": "G",
    "comparator": "x*",
    "comparator_status": "given, optimal, relaxed, inaccurate, infeasible, failed or skipped",
    "comparator_message": "how x* was found, or why it was not",
    "comparator_residual": "the largest constraint at x*",
    "comparator_gap": "a bound on how much lower the best loss is than x*'s, in a round",
    "comparator_error": "the standard error of the residual, where the constraint is sampled",
    "regret_bound": "the algorithm's bound on regret",
    "violation_bound": "its bound on each violation; on the hard one if the guarantee is 'always'",
    "guarantee": "how the bounds hold: expectation, probability, always or none",
    "guarantee_delta": (
        "the chance of ever crossing the bounds, where the guarantee is 'probability'"
    ),
    "guarantee_note": "why there are no bounds",
}
RESERVED = {*MEANINGS, "algorithm", "seed", "round", "constraint", "coordinate"}


def coordinate_names(x: Tree) -> list[str]:
    """`x[0]`, `x[1]`, ... for an array, and `weights[0]`, ..., `level` for a pytree."""
    return [
        (name or "x") + (str(list(index)).replace(" ", "") if index else "")
        for name, leaf in trees.by_path(x).items()
        for index in np.ndindex(np.shape(leaf))
    ]


def flat_decisions(
    arrays: dict[str, np.ndarray], prefix: str, x: Tree, leading: int = 0
) -> np.ndarray:
    """The leaves of a decision, joined into one axis that stands before (cell, seed)."""
    leaves = [arrays[f"{prefix}/{name}".rstrip("/")] for name in trees.by_path(x)]
    return np.concatenate(
        [a.reshape(*a.shape[:leading], -1, *a.shape[-2:]) for a in leaves], axis=leading
    )


def runs(
    outcome: Outcome, axes: Axes, x: Tree, vector: bool, record: np.ndarray, keep_decisions: bool
) -> xr.Dataset:
    """One algorithm's runs. The large arrays are views, not copies."""
    plan, rows, run = outcome.plan, outcome.rows, outcome.run
    keep: Any = (
        slice(None) if len(record) == len(plan.record) else np.searchsorted(plan.record, record)
    )
    failed_at = run["failed_at"]

    def labelled(array: np.ndarray, *dims: str) -> xr.Variable:
        if failed_at.any() and array.dtype.kind == "f":
            t = record.reshape(-1, *[1] * (array.ndim - 1)) if "round" in dims else plan.rounds
            array = np.where((failed_at > 0) & (failed_at <= t), np.nan, array)
        shape = (*array.shape[:-2], *sweep.shape_of(axes), plan.seeds)
        variable = xr.Variable((*dims, *axes, "seed"), array.reshape(shape)).transpose(
            *axes, "seed", *dims
        )
        return variable if vector or "constraint" not in dims else variable.squeeze("constraint")

    value, excess, recent = (
        flat_decisions(run, f"{part}/decision", x)
        for part in ("totals/value", "totals/excess", "recent")
    )
    variables = {
        **{name: labelled(rows[name][keep], "round") for name in ("loss", "regret")},
        **{
            name: labelled(rows[name][keep], "round", "constraint")
            for name in ("violation", "hard_violation", "queue", "multiplier")
        },
        "failed_at": labelled(failed_at),
        "final_decision": labelled(flat_decisions(run, "learner/x", x), "coordinate"),
        "average_decision": labelled((value + (recent - excess)) / plan.rounds, "coordinate"),
        "max_loss_grad": labelled(np.sqrt(run["peaks/squared_loss_grad"])),
        "max_constraint_grad": labelled(np.sqrt(run["peaks/squared_constraint_grad"])),
        "max_constraint": labelled(run["peaks/constraint"]),
    }
    if keep_decisions:
        variables["decision"] = labelled(
            flat_decisions(rows, "decision", x, 1)[keep], "round", "coordinate"
        )
    coords = {
        **axes,
        "seed": np.arange(plan.seeds),
        "round": record,
        "coordinate": coordinate_names(x),
    }
    if vector:
        coords["constraint"] = np.arange(rows["queue"].shape[1])
    return xr.Dataset(variables, coords)


def over_cells(values: Any, axes: Axes, *dims: str) -> xr.Variable:
    """A value for each cell, in the order of `sweep.cells_of`, with `dims` for its own axes."""
    array = np.asarray(values)
    return xr.Variable((*axes, *dims), array.reshape(sweep.shape_of(axes) + array.shape[1:]))


def comparators(found: list[Comparator], axes: Axes) -> dict[str, xr.Variable]:
    x, *others = zip(*found, strict=True)
    named = zip(Comparator._fields[1:], others, strict=True)
    return {"comparator": over_cells(x, axes, "coordinate")} | {
        f"comparator_{name}": over_cells(values, axes) for name, values in named
    }


def guarantees(found: list[Guarantee | str], axes: Axes, rounds: int) -> dict[str, xr.Variable]:
    nothing = Guarantee(np.full(rounds, np.nan), np.full(rounds, np.nan), "none")
    regret, violation, holds, delta = zip(
        *(nothing if isinstance(each, str) else each for each in found), strict=True
    )
    return {
        "regret_bound": over_cells(regret, axes, "round"),
        "violation_bound": over_cells(violation, axes, "round"),
        "guarantee": over_cells(holds, axes),
        "guarantee_delta": over_cells(np.array(delta, float), axes),
        "guarantee_note": over_cells(
            [each if isinstance(each, str) else "" for each in found], axes
        ),
    }


def stacked(results: dict[str, xr.Dataset], axes: Axes, shared: set[str]) -> xr.Dataset:
    """Several algorithms side by side. One that lacks a sweep is repeated along it."""
    first = next(iter(results.values()))
    own = [name for name in first.data_vars if name not in shared]
    sizes = {name: len(values) for name, values in axes.items()}
    variables = {
        name: xr.Variable.concat(
            [
                result[name].variable.set_dims(sizes | dict(result[name].sizes))
                for result in results.values()
            ],
            "algorithm",
        )
        for name in own
    }
    return (
        first.drop_vars(own)
        .assign_coords({"algorithm": list(results), **axes})
        .assign(variables)[list(first.data_vars)]
    )


def finished(result: xr.Dataset) -> xr.Dataset:
    """The result without empty bounds, with its text coded, and with a meaning on each variable."""
    empty = [
        name for name in ("regret_bound", "violation_bound") if np.isnan(result[name].values).all()
    ]
    result = coded(result.drop_vars([*empty, "comparator_message"]))
    for name in result.data_vars:
        result.variables[name].attrs["long_name"] = MEANINGS[str(name)]
    return result
