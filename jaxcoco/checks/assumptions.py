"""Whether a theorem's assumptions held."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxcoco import domains
from jaxcoco._util import trees
from jaxcoco.checks.probes import ROLES, Findings, unbounded
from jaxcoco.core.algorithm import Context, Guarantee
from jaxcoco.core.model import CONSTRAINT, Model
from jaxcoco.limits import Limit
from jaxcoco.problem import BY_PROXY, CONSTANTS, Problem
from jaxcoco.streams import parts

PEAKS = dict(
    zip(CONSTANTS, ("max_loss_grad", "max_constraint_grad", "max_constraint"), strict=True)
)
ROUNDING = 1e-5  # a float32 peak may pass an exact constant by this much
# The variables of one cell that the checks read.
READ = (
    "regret", "violation", "hard_violation", "final_decision", "average_decision", "comparator",
    "comparator_status", "comparator_residual", "comparator_error",
)  # fmt: skip
FEASIBILITY = "that some point is feasible, which no x* shows"
FALSE_SLOPE = (
    "autodiff's slope of the {} is not a subgradient, which comes of branches that meet there, "
    "as max and abs do in a hand-written softplus: use jax.nn's function, or another start"
)


def per_run(runs: Mapping[str, xr.Variable], name: str) -> np.ndarray:
    """A variable with the axes of `failed_at`, of size 1 where it has none. xarray is slower."""
    own, dims = runs[name].dims, runs["failed_at"].dims
    ordered = runs[name].values.transpose([own.index(dim) for dim in dims if dim in own])
    return ordered[*(slice(None) if dim in own else None for dim in dims)]


def exceeded(runs: Mapping[str, xr.Variable], name: str) -> np.ndarray:
    """For each run, whether it met a larger value than this constant."""
    return per_run(runs, PEAKS[name]) > per_run(runs, name) * (1 + ROUNDING)


def not_convex(findings: Findings) -> list[str]:
    return [f"the {role} is not convex" for role in ROLES if findings[role] < 0]


def without_gradient(findings: list[Findings], limits: list[Limit]) -> list[str]:
    """Notes on the functions that change with the decision, and yet had no slope anywhere."""
    numbered = [a.name or f"constraint {k}" for k, a in enumerate(limits)]
    names = ["the constraint"] if len(limits) == 1 and not limits[0].name else numbered

    def that_are(what: str) -> str:
        loss, flags = (
            np.any([each.get(f"{role} is {what}", [False]) for each in findings], axis=0)
            for role in ROLES
        )
        return ", ".join([*["the loss"] * bool(loss.any()), *itertools.compress(names, flags)][:4])

    flat, indirect = that_are("flat"), that_are("indirect")
    return [
        f"the gradient of {flat} was 0 wherever it was tried, though the value "
        "changes with the decision, as an indicator's or a rounded number's does. No rule can "
        "follow such a function: use a smooth stand-in, such as a sigmoid or a hinge"
    ] * bool(flat) + [
        f"the decision reaches {indirect} only through the stream's data, which a rule's gradient "
        "holds fixed, so no rule can follow it: let z carry the state from before the decision, "
        "and write the function in terms of x and z"
    ] * bool(indirect)


def understated(problem: Problem, model: Model, findings: Findings) -> list[str]:
    """The constants that are too small at points which no run played, such as x*."""
    room = 1 + max(ROUNDING, 4 * model.rounding)
    return [
        f"{name} is {getattr(problem, name):.4g}, but the probes met {findings[name]:.4g}"
        for name in CONSTANTS
        if findings[name] > getattr(problem, name) * room
    ]


def too_far(problem: Problem, model: Model, probed: float, cell: Mapping[str, Any]) -> list[str]:
    """Whether two points that were met are further apart than the diameter that the user gave."""
    if not _has_stated_diameter(problem):
        return []
    start, D = trees.flatten(problem.first_decision), problem.domain.diameter
    known = [
        a.reshape(-1, len(start))
        for name in ("final_decision", "average_decision", "comparator")
        if (a := cell.get(name)) is not None
    ]
    points = np.vstack([start, *known])
    points = points[np.isfinite(points).all(axis=1)]
    furthest = points[np.linalg.norm(points - start, axis=1).argmax()]
    met = max(float(probed), np.linalg.norm(points - furthest, axis=1).max())
    room = 1e-4 * D + 8 * np.finfo(model.dtype).eps * np.linalg.norm(furthest)
    return [f"the diameter is {D:.4g}, but two points are {met:.4g} apart"] * bool(met > D + room)


def _has_stated_diameter(problem: Problem) -> bool:
    return any(jax.tree.leaves(domains.map_domains(domains.is_users_own, problem.domain)))


def taken_on_trust(problem: Problem, model: Model, cell: Mapping[str, Any]) -> str:
    """What a cell's bounds take on trust."""
    status, residual, error = (cell[f"comparator_{n}"] for n in ("status", "residual", "error"))
    found = []
    if {"skipped", "failed"} & {*status.flat}:
        found.append(FEASIBILITY)
    elif not (residual + 4 * error <= ROUNDING * problem.constraint_bound).all():
        found.append("that x* is feasible, which is known only roughly, so they are approximate")
    # A run's own x* must be independent of its constraints, which data of one stream need not be.
    if problem.setting == "stochastic" and "key" in model.uses[CONSTRAINT] and np.ndim(status):
        f, g = (parts(problem.stream, model.data[1].unflatten(each)) for each in model.reads)
        if {*map(id, f)} & {*map(id, g)}:
            found.append("that the losses are independent of the constraints")
    listed = "the diameter, " * _has_stated_diameter(problem)
    return "; ".join(
        [*found, f"{listed}convexity, subgradients and the constants at untried points"]
    )


def failed_probes(algorithm: Any, problem: Problem, findings: Findings, star: Any) -> list[str]:
    """What was refuted before the runs. `star` is the comparator, if the runs share one."""
    places = [f"{role} at {where}" for role in ROLES for where in ("the start", "an edge")]
    reasons = [FALSE_SLOPE.format(place) for place in places if findings.get(place)]
    reasons += not_convex(findings) + unbounded(problem, findings)
    mu, curvature = getattr(algorithm, "mu", None), float(findings["loss"])
    if mu is not None and 0 <= curvature < mu * (1 - 1e-3):
        reasons.append(f"mu is {mu:g}, but the loss's strong convexity is at most {curvature:.3g}")
    given = star and star.status == "given"
    if given and star.residual > 4 * star.error + ROUNDING * problem.constraint_bound:
        reasons.append(f"the given comparator breaks the constraint by {star.residual:.3g}")
    return reasons


def _wrong_setting(holds: str, problem: Problem, model: Model, shared_star: bool) -> str | None:
    if problem.comparator_kind == "dynamic":
        return "its bounds are against one fixed x*, and not a dynamic comparator"
    uses, adversarial = model.uses[CONSTRAINT], model.setting == "adversarial"
    if not uses or (holds == "always" and adversarial):  # a fixed constraint suits both settings
        return None
    if holds == "always":
        return 'its bounds need x* feasible in every round: setting="adversarial"'
    if adversarial:
        return (
            "its bounds are for the stochastic setting; an adversary calls for hard=True, in an "
            "unguarded PrimalDual or ScaleFree"
        )
    if "state" in uses:
        return "its bounds need i.i.d. constraints, but these depend on the stream's state"
    if uses != {"key"}:
        return "its bounds need i.i.d. constraints, but these depend on the round or the decision"
    independent = shared_star or not model.data_uses("decision")
    return None if independent else "its bounds need an x* that does not depend on the run"


def guarantee_of(
    algorithm: Any, context: Context, problem: Problem, model: Model, t: np.ndarray, star: Any,
    broken: list,
) -> Guarantee | str:  # fmt: skip
    """One cell's bounds at the rounds t, or why it has none. `broken` lists refuted assumptions."""
    if model.proxied:
        return f"{BY_PROXY}, and the theorems need its own"
    if not hasattr(algorithm, "guarantee"):
        return "it states no bounds"
    guarantee = algorithm.guarantee(t.astype(float), context)
    if isinstance(guarantee, str):
        return guarantee
    reasons = [_wrong_setting(guarantee.holds, problem, model, bool(star)), *broken]
    return "; ".join(filter(None, reasons)) or guarantee


def broken_in_runs(runs: Mapping[str, xr.Variable], setting: str) -> list[list[str]]:
    """For each cell of one algorithm's result, the assumptions that its runs refuted."""
    status, failed = per_run(runs, "comparator_status"), runs["failed_at"].values > 0
    signs = {
        **{f"{name} was exceeded": exceeded(runs, name) for name in PEAKS},
        "some runs failed": failed,
        "no point is feasible": status == "infeasible",
    }
    if setting == "adversarial":
        allowed = ROUNDING * per_run(runs, "constraint_bound")
        outside = per_run(runs, "comparator_residual") > allowed
        signs["the given comparator is not feasible in every round"] = outside & (status == "given")
    flat = [np.broadcast_to(flags, failed.shape).any(axis=-1).ravel() for flags in signs.values()]
    return [list(itertools.compress(signs, flags)) for flags in zip(*flat, strict=True)]
