"""Each cell's bounds: given with what they still assume, or withheld with the reason."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxcoco import sweep
from jaxcoco._common import trees
from jaxcoco.algorithms.base import Guarantee
from jaxcoco.comparator.best_point import Comparator
from jaxcoco.inspection import assumptions
from jaxcoco.inspection.breaches import breach
from jaxcoco.problem import CONSTANTS
from jaxcoco.results.labels import Variables
from jaxcoco.study.inspecting import Inspection, sizes_around
from jaxcoco.study.request import Request
from jaxcoco.study.running import Played


class Claim(NamedTuple):
    guarantee: Guarantee | str  # or why there is none
    assumed: str
    refuted: list[str]  # what the probes found, or the runs' distances
    breach: str | None


def _in_cell(variable: xr.Variable, place: dict) -> np.ndarray:
    return variable.values[*(place.get(dim, slice(None)) for dim in variable.dims), ...]


def claims(
    name: str,
    request: Request,
    inspection: Inspection,
    stars: list[Comparator] | None,
    played: Played,
    runs: Variables,
) -> list[Claim]:
    """One for each cell of an algorithm's result."""
    problem, model, t = request.problem, inspection.models[0], request.record
    grid, params_cells = request.grid(name), request.params_cells(name)
    broken, found = assumptions.broken_in_runs(runs, problem.setting), []
    for number, cell in enumerate(sweep.cells_in(grid)):
        i = params_cells[number]
        rule, star = sweep.at_cell(request.algorithms[name], cell), stars[i] if stars else None
        known = trees.unchecked(problem, **dict(zip(CONSTANTS, played.constants[i], strict=True)))
        place = dict(zip(grid, np.unravel_index(number, sweep.shape_of(grid)), strict=True))
        own = {key: _in_cell(runs[key], place) for key in assumptions.READ}

        findings = inspection.findings.result()[i]
        refuted = assumptions.failed_probes(rule, known, findings, star)
        refuted += assumptions.too_far(known, model, findings["diameter"], own)
        guarantee = assumptions.guarantee_of(rule, known, model, t, star, refuted + broken[number])
        if isinstance(guarantee, str):
            found.append(Claim(guarantee, "", refuted, None))
            continue
        sizes = sizes_around(request, inspection, i, star)
        if low := assumptions.understated(known, model, sizes):
            found.append(Claim("; ".join(low), "", low, None))
        elif broke := breach(guarantee, known, t, own):
            found.append(Claim(broke, assumptions.taken_on_trust(known, model, own), [], broke))
        else:
            found.append(Claim(guarantee, assumptions.taken_on_trust(known, model, own), [], None))
    return found
