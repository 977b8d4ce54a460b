"""What a search found, measured again by `simulate` and set beside the rule's bound."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from jaxcoco._util import trees
from jaxcoco._util.trees import Tree
from jaxcoco.checks.breaches import BROKEN
from jaxcoco.core.algorithm import Guarantee
from jaxcoco.core.model import context_of
from jaxcoco.problem import CONSTANTS, Problem
from jaxcoco.results.cells import cells_of

ROUNDING = 1e-4  # float32 sums are good to this


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class WorstCase:
    """The worst data that was found. `value` is a lower bound on the true worst case."""

    metric: str
    value: float  # of the worst constraint, if there are several
    data: Tree  # with a leading axis of rounds
    comparator: Tree  # feasible in every round; None with `feasible=False`
    problem: Problem  # it replays `data`, with the comparator and the constants of the search
    result: xr.Dataset  # what `simulate` gives on it
    bound: float | None  # the rule's own, if it must always hold and its assumptions were met
    bound_note: str  # why there is none
    used_gradients: bool
    notes: tuple[str, ...]

    @property
    def breaks_bound(self) -> bool:
        """Whether the value is above the bound by more than rounding."""
        return self.bound is not None and self.value > self.bound + ROUNDING * abs(self.bound)

    def __repr__(self) -> str:
        rounds, metric = int(self.result["round"][-1]), self.metric.replace("_", " ")
        lines = [
            f"Worst {metric} found in {rounds:,} rounds: {self.value:.6g}, measured by simulate.",
            "This is a lower bound on the true worst case: other data may be worse.",
        ]
        if self.bound is None:
            lines.append(f"No bound applies: {self.bound_note}.")
        elif self.breaks_bound:
            lines.append(
                f"This BREAKS the rule's bound of {self.bound:.6g}: the bound is false, or an "
                "assumption that was not checked is."
            )
        else:
            lines.append(f"The rule's bound, which must always hold, is {self.bound:.6g}.")
        constants = ", ".join(f"{name}={getattr(self.problem, name):.4g}" for name in CONSTANTS)
        lines.append(f"The rule was given {constants}.")
        return "\n".join([*lines, *(f"Note: {note}." for note in self.notes)])


def stated_guarantee(algorithm: Any, problem: Problem, result: xr.Dataset) -> Guarantee | str:
    """What the rule claims for each recorded round, whether or not its assumptions hold."""
    if not hasattr(algorithm, "guarantee"):
        return "it states no bounds"
    t = result["round"].values.astype(float)
    context = context_of(problem, result.sizes.get("constraint", 1), t[-1])
    return algorithm.guarantee(t, trees.cast(context, float))


def bound_on(
    metric: str, algorithm: Any, problem: Problem, result: xr.Dataset
) -> tuple[float | None, str]:
    """The bound that this data must obey, or None and the reason."""
    (_, cell), claim = next(cells_of(result)), stated_guarantee(algorithm, problem, result)
    note = cell["guarantee_note"].item()
    if isinstance(claim, str):
        return None, claim
    if claim.holds != "always":
        sense = "in expectation" if claim.holds == "expectation" else "with high probability"
        return None, f"the rule's bounds hold {sense}, and not for every sequence"
    if problem.comparator is False:
        return None, "the rule's bounds need a point that is feasible in every round"
    # `simulate` also withholds a bound that it sees broken, which is the one to show here.
    if cell["guarantee"].item() != "always" and not note.startswith(BROKEN):
        return None, note
    bound = float(np.ravel(claim.regret if metric == "regret" else claim.violation)[-1])
    return (None, f"the rule states no bound on {metric}") if np.isnan(bound) else (bound, "")
