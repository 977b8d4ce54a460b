"""Deciding whether a checkpoint folder belongs to this study."""

import json
from typing import Any

import jax
import numpy as np

import jaxcoco
from jaxcoco import files, sweep, trees
from jaxcoco.analysis.setup import Setup
from jaxcoco.engine import tracing
from jaxcoco.engine.checkpoint import Checkpoint
from jaxcoco.engine.fingerprint import digest
from jaxcoco.engine.rollout import rollout
from jaxcoco.errors import InputError
from jaxcoco.problem import CONSTANTS
from jaxcoco.studies.planning import Planner
from jaxcoco.studies.request import Request

SAMPLE_ROUNDS = 16


def _settings(request: Request, keep_decisions: bool) -> dict[str, Any]:
    problem = request.problem
    arrays = [getattr(leaf, "values", leaf) for leaf in jax.tree.leaves(tracing.bare(problem))]
    return {
        "algorithms": [
            [name, trees.settings_of(each)] for name, each in request.algorithms.items()
        ],
        "sweeps": [
            [name, values.tolist()] for name, values in request.axes(*request.algorithms).items()
        ],
        "data, params, start or domain": digest(
            [
                a.astype(request.dtype if a.dtype.kind == "f" else np.int64)
                for a in map(np.asarray, arrays)
            ]
        ),
        "constants": [getattr(problem, name) for name in CONSTANTS],
        "setting": problem.setting,
        "key": request.root.tolist(),
        "dtype": request.dtype.name,
        "keep_decisions": keep_decisions,
    }


def _behaviour(request: Request, setup: Setup) -> list[float]:
    """A few rounds of each algorithm: unlike a hash of the code, these outlast an upgrade."""
    rounds, cell = (
        min(SAMPLE_ROUNDS, request.problem.stream.length or SAMPLE_ROUNDS),
        sweep.cells_of(request.axes(*request.algorithms))[0],
    )
    runs = [
        rollout(setup.problem, sweep.at_cell(each, cell), rounds=rounds)
        for each in request.algorithms.values()
    ]
    return [
        float(np.abs(trees.flatten(part)).sum())
        for run in runs
        for part in (run.loss, run.violation, run.average_decision)
    ]


def claim(store: Checkpoint, planner: Planner) -> None:
    """Start the folder, or check it and take over the constants that its runs were made with."""
    request = planner.request
    code = digest(
        planner.traits.identity,
        [
            planner.identity_of(each, request.axes(name))
            for name, each in request.algorithms.items()
        ],
    )
    bound = [
        name for name, each in request.algorithms.items() if getattr(each, "needs_horizon", False)
    ]
    now = {
        "settings": json.loads(json.dumps(_settings(request, planner.keeps_decisions))),
        "horizon": request.rounds if bound else None,
        "versions": [jaxcoco.__version__, jax.__version__],
        "code": code,
        "constants": [
            [float(getattr(setup.problem, name)) for name in CONSTANTS] for setup in planner.setups
        ],
    }
    saved = store.manifest
    if saved is None:
        return store.start(now | {"behaviour": _behaviour(request, planner.setups[0])})

    def refuse(difference: str) -> InputError:
        return InputError(
            f"{store.folder} belongs to a study with other {difference}: choose another folder"
        )

    if changed := [
        name
        for name, value in saved["settings"].items()
        if not files.agrees(value, now["settings"].get(name))
    ]:
        raise refuse(
            " and ".join(
                name if name.endswith("s") or "," in name else f"settings ({name})"
                for name in changed
            )
        )
    if saved["horizon"] != now["horizon"]:
        raise InputError(
            f"{', '.join(bound)} was tuned to the {saved['horizon']:,} rounds in {store.folder} "
            "and cannot go on to "
            f"{request.rounds:,}: choose another folder, or an algorithm that needs no horizon"
        )
    planner.setups = [
        setup._replace(
            problem=trees.unchecked(setup.problem, **dict(zip(CONSTANTS, constants, strict=True)))
        )
        for setup, constants in zip(planner.setups, saved["constants"], strict=True)
    ]
    if saved["versions"] == now["versions"]:
        same = saved["code"] == code
    else:
        same = np.allclose(
            saved["behaviour"],
            _behaviour(request, planner.setups[0]),
            rtol=1e-4,
            atol=0,
            equal_nan=True,
        )
    if not same:
        raise refuse("functions")
