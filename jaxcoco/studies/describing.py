"""What a result says about itself: its warnings, and the attributes to run it again from."""

import json
from typing import Any

import jax
import numpy as np
import xarray as xr

import jaxcoco
from jaxcoco import trees
from jaxcoco.analysis import assumptions
from jaxcoco.problem import CONSTANTS
from jaxcoco.studies.planning import Planner

MOST_NUMBERS = 100  # of a leaf of params that is written out


def notes(planner: Planner, parts: dict[str, xr.Dataset], result: xr.Dataset) -> list[str]:
    algorithms = planner.request.algorithms
    late = [name for name in parts if assumptions.is_late(algorithms[name], parts[name])]
    failed = [
        reason
        for name in parts
        for cell in planner.cells(name)
        for reason in assumptions.failed_probes(*cell)
    ]
    probes = [f"the theorems do not apply: {'; '.join(list(dict.fromkeys(failed))[:3])}"]
    return [
        *assumptions.failure_notes(result),
        *assumptions.constant_notes(result),
        *(probes if failed else []),
        *assumptions.comparator_notes(result),
        *assumptions.late_note(late, planner.request.rounds),
    ]


def _distinct(texts: xr.DataArray) -> str:
    return "\n".join([text for text in np.unique(texts.values) if text][:10])


def attributes(planner: Planner, result: xr.Dataset) -> dict[str, Any]:
    request, problem = planner.request, planner.request.problem
    params = {
        name or "params": np.asarray(getattr(leaf, "values", leaf))
        for name, leaf in trees.by_path(problem.params).items()
    }
    settings = {name: trees.settings_of(each) for name, each in request.algorithms.items()}
    return {
        "comparator_status": _distinct(result["comparator_status"]),
        "comparator_message": _distinct(result["comparator_message"]),
        "no_bounds": _distinct(result["guarantee_note"]),
        "estimated": " ".join(name for name in CONSTANTS if getattr(problem, name) is None),
        "algorithms": json.dumps(settings),
        "sweeps": json.dumps({name: list(request.axes(name)) for name in request.algorithms}),
        "params": json.dumps(
            {name: a.tolist() for name, a in params.items() if a.size <= MOST_NUMBERS}
        ),
        "rounds": request.rounds,
        "seeds": request.seeds,
        "key": int(request.root[0]) << 32 | int(request.root[1]),
        "dtype": request.dtype.name,
        "setting": problem.setting,
        "stream": str(problem.stream),
        "domain": type(problem.domain).__name__,
        "diameter": float(problem.domain.diameter),
        "functions": planner.traits.identity,
        "jaxcoco_version": jaxcoco.__version__,
        "jax_version": jax.__version__,
    }
