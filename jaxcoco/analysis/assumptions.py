"""Whether a theorem's assumptions held, and what to tell the user when they did not."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxcoco import trees
from jaxcoco.algorithms.base import Guarantee
from jaxcoco.algorithms.primal_dual import PrimalDual
from jaxcoco.analysis.setup import Setup
from jaxcoco.engine.tracing import Traits, context_of
from jaxcoco.problem import CONSTANTS

PEAKS = dict(
    zip(CONSTANTS, ("max_loss_grad", "max_constraint_grad", "max_constraint"), strict=True)
)
ROUNDING = 1e-5  # a float32 peak may pass an exact constant by this much


def exceeded(runs: Mapping[Any, xr.Variable], name: str) -> xr.Variable:
    """For each run, whether it met a larger value than this constant."""
    return runs[PEAKS[name]] > runs[name] * (1 + ROUNDING)


def _not_convex(setup: Setup) -> list[str]:
    curvatures = {
        "loss": setup.findings.loss_curvature,
        "constraint": setup.findings.constraint_curvature,
    }
    return [f"the {name} is not convex" for name, curvature in curvatures.items() if curvature < 0]


def _overstated_mu(algorithm: Any, setup: Setup) -> list[str]:
    mu, curvature = getattr(algorithm, "mu", None), float(setup.findings.loss_curvature)
    if mu is None or not 0 <= curvature < mu * (1 - 1e-3):
        return []
    return [f"mu is {mu:g}, but the loss's strong convexity is at most {curvature:.3g}"]


def failed_probes(algorithm: Any, setup: Setup) -> list[str]:
    return _not_convex(setup) + _overstated_mu(algorithm, setup) + _infeasible_comparator(setup)


def _infeasible_comparator(setup: Setup) -> list[str]:
    found = setup.comparator
    if (
        found
        and found.status == "given"
        and found.residual > 4 * found.error + ROUNDING * setup.problem.constraint_bound
    ):
        return [f"the given comparator breaks the constraint by {found.residual:.3g}"]
    return []


def _wrong_setting(guarantee: Guarantee, setup: Setup, traits: Traits) -> list[str]:
    uses, adversarial = traits.constraint_uses, setup.problem.setting == "adversarial"
    if not any(uses):  # one fixed constraint belongs to both settings
        return []
    if guarantee.holds == "always":
        return (
            []
            if adversarial
            else ['its bounds need x* feasible in every round: setting="adversarial"']
        )
    if adversarial:
        return ["its bounds are for the stochastic setting; an adversary calls for hard=True"]
    if uses.t or uses.decision:
        return ["its bounds need i.i.d. constraints, but these depend on the round or the decision"]
    return [] if setup.comparator else ["its bounds need an x* that does not depend on the run"]


def guarantee_of(
    algorithm: Any, setup: Setup, traits: Traits, t: np.ndarray, broken: list[str]
) -> Guarantee | str:
    """One cell's bounds at the rounds t, or why it has none. `broken` is what its runs showed."""
    if not hasattr(algorithm, "guarantee"):
        return "it states no bounds"
    context = trees.cast(context_of(setup.problem, traits.constraints, float(t[-1])), float)
    guarantee = algorithm.guarantee(t.astype(float), context)
    if isinstance(guarantee, str):
        return guarantee
    reasons = _wrong_setting(guarantee, setup, traits) + failed_probes(algorithm, setup) + broken
    return "; ".join(reasons) or guarantee


def broken_in_runs(result: xr.Dataset) -> list[list[str]]:
    """For each cell of one algorithm's result, the assumptions that its runs refuted."""
    runs = result.variables
    status, failed = runs["comparator_status"], runs["failed_at"] > 0
    signs = {
        **{f"{name} was exceeded": exceeded(runs, name) for name in PEAKS},
        "some runs failed": failed,
        "no point is feasible": status == "infeasible",
    }
    if result.attrs["setting"] == "adversarial":
        outside = runs["comparator_residual"] > ROUNDING * runs["constraint_bound"]
        signs["the given comparator is not feasible in every round"] = outside & (status == "given")
    flat = {
        reason: flags.set_dims(failed.sizes).values.any(axis=-1).ravel()
        for reason, flags in signs.items()
    }
    return [list(itertools.compress(flat, flags)) for flags in zip(*flat.values(), strict=True)]


def constant_notes(result: xr.Dataset) -> list[str]:
    advice = []
    for name, peak in PEAKS.items():
        if exceeded(result.variables, name).values.any():
            kind = "estimated" if result[name].attrs["estimated"] else "stated"
            largest = float(result[peak].max())
            digit = 10 ** (np.floor(np.log10(largest)) - 3)
            advice.append(
                f"{name}={np.ceil(largest / digit * (1 - 1e-6)) * digit:.4g} ({kind}: "
                f"{float(result[name].min()):.4g})"
            )
    return [
        (
            "runs met larger values than the constants allow, which voids the bounds; use at least "
            f"{', '.join(advice)}"
        )
    ] * bool(advice)


def failure_notes(result: xr.Dataset) -> list[str]:
    failed = result["failed_at"].values
    if not failed.any():
        return []
    return [
        f"{np.count_nonzero(failed):,} of {failed.size:,} runs met a value that is not finite, "
        "first in "
        f"round {failed[failed > 0].min():,}; they are NaN from then on (see failed_at)"
    ]


def comparator_notes(result: xr.Dataset) -> list[str]:
    statuses, messages = (
        result[f"comparator_{name}"].values.ravel() for name in ("status", "message")
    )
    notes = []
    for status in ("infeasible", "failed", "relaxed", "inaccurate"):
        if (hit := statuses == status).any():
            lead = (
                "regret is NaN"
                if status in ("infeasible", "failed")
                else f"the comparator is {status}"
            )
            share = "" if hit.all() else f" in {hit.sum():,} of {hit.size:,} cases"
            notes.append(f"{lead}{share}: {messages[hit][0]}")
    return notes


def is_late(algorithm: Any, result: xr.Dataset) -> bool:
    """Whether PrimalDual's violation in some cell is above noise and still grows linearly."""
    if not isinstance(algorithm, PrimalDual):
        return False
    t = result["round"].values
    earlier = np.flatnonzero(t <= t[-1] / 2)[-1:]

    def mean(name: str, index: int = -1) -> xr.Variable:
        return result.variables[name].isel(round=index).mean("seed")

    curve = "hard_violation" if algorithm.hard else "violation"
    total, noise = mean(curve), 8 * mean("hard_violation") / np.sqrt(t[-1])
    if earlier.size and t[earlier[0]] >= t[-1] / 4:
        growing = (total - mean(curve, earlier[0])) / (t[-1] - t[earlier[0]]) > 0.85 * total / t[-1]
    else:  # too few rounds were recorded to see the slope: ask whether λ is of any use yet
        useful = result.variables["loss_lipschitz"] / result.variables["constraint_lipschitz"]
        growing = mean("multiplier") < 0.1 * useful
    return bool((growing & (total > noise)).values.any())


def late_note(names: list[str], rounds: int) -> list[str]:
    return [
        f"{', '.join(names)} has not left its late phase after {rounds:,} rounds: the paper's "
        "constants "
        "keep the multiplier too small to matter until about 1e5 to 1e7 rounds, so violation "
        "still grows "
        "linearly. Try ScaleFree(), more rounds, or gamma_scale > 1 (which voids the theorems)"
    ] * bool(names)
