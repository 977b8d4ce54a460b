"""The user's own names for the coordinates and the constraints, beside a result's numbers."""

import json
from typing import Any

import numpy as np
import xarray as xr

from jaxcoco import sweep
from jaxcoco._common import trees
from jaxcoco.limits import Limit, limits_at
from jaxcoco.model import Model
from jaxcoco.problem import Problem

VIOLATIONS = ("violation", "hard_violation")


def described(problem: Problem, model: Model) -> tuple[dict[str, tuple], list[Limit]]:
    """Coordinates that hold names, and an application's limits. A swept one has no one value."""
    grid = sweep.grid_of(problem.params)
    names = problem._coordinate_names()
    first, last = (
        limits_at(problem.limit, params, model.constraint_names, model.constraints)
        if problem.limit
        else []
        for end in (0, -1)
        for params in [sweep.at_cell(problem.params, {dim: a[end] for dim, a in grid.items()})]
    )
    limits = [a if a == b else a._replace(value=None) for a, b in zip(first, last, strict=True)]
    limits, coords = limits * (len(limits) == model.constraints), {}
    if len(names) == trees.count_entries(model.start):
        coords["coordinate_name"] = ("coordinate", list(names))
    parts = model.constraint_names or [limit.name for limit in limits]
    if parts and model.constraint_shape:
        coords["constraint_name"] = ("constraint", list(parts))
    return coords, limits


def limit_attributes(problem: Problem, limits: list[Limit]) -> dict[str, Any]:
    found = {"limits": [limit._asdict() for limit in limits], "equalities": problem.equalities}
    return {name: json.dumps(value, default=float) for name, value in found.items() if value}


def limits_of(result: xr.Dataset) -> dict[int | None, Limit]:
    """For each constraint that the result holds, by its number. Only applications have values."""
    known = [Limit(**each) for each in json.loads(result.attrs.get("limits", "[]"))]
    if "constraint" not in result.coords:
        return {None: known[0] if len(known) == 1 else Limit("the constraint", None)}
    numbers = result["constraint"].values.reshape(-1).tolist()
    names = [f"constraint {k}" for k in numbers]
    if "constraint_name" in result.coords:
        names = result["constraint_name"].values.reshape(-1).tolist()
    limits = [known[k] if known else Limit(n, None) for k, n in zip(numbers, names, strict=True)]
    return dict(zip(numbers if "constraint" in result.dims else [None], limits, strict=True))


def largest_met(signed: np.ndarray, hard: np.ndarray, t: np.ndarray, peak: Any) -> np.ndarray:
    """Each constraint's largest |g|, from totals with the axes (..., seed, round, constraint).

    `peak` is the largest over all constraints, so of several only the recorded rounds can tell.
    """
    if signed.shape[-1] == 1:
        return np.asarray(peak, float)[..., None]
    sizes = 2 * hard[..., :16, :, :].astype(float) - signed[..., :16, :, :]
    steps = np.diff(sizes, axis=-2, prepend=0) / np.diff(t, prepend=0)[:, None]
    return np.nan_to_num(steps).max(axis=(-3, -2))


def names_of(result: xr.Dataset) -> list[str]:
    """Of the decision's coordinates."""
    own = "coordinate_name" if "coordinate_name" in result.coords else "coordinate"
    return [str(name) for name in result[own].values.reshape(-1)]
