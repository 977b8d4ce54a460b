"""What is worked out about a problem before its runs: constants and comparator, cell by cell."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoco import sweep, trees
from jaxcoco.analysis import comparator
from jaxcoco.analysis.comparator import Comparator
from jaxcoco.engine import probe
from jaxcoco.engine.fingerprint import Memo, digest
from jaxcoco.engine.tracing import Traits, bare
from jaxcoco.errors import InputError
from jaxcoco.problem import Problem

_findings, _comparators = Memo(1024), Memo(1024)


class Setup(NamedTuple):
    """One cell of the sweeps in `params`."""

    problem: Problem  # without sweeps, and with all its constants
    findings: probe.Findings
    comparator: Comparator | None  # None where each run has its own


def at_cell(problem: Problem, cell: dict[str, Any]) -> Problem:
    return trees.unchecked(problem, params=sweep.at_cell(problem.params, cell))


def require_range(problem: Problem, dtype: np.dtype) -> None:
    """JAX would silently wrap large integers around in a float32 run."""
    for name, leaf in trees.by_path(bare(problem)).items():
        array = np.asarray(leaf)
        if (
            dtype == np.float32
            and array.dtype.kind in "iu"
            and array.itemsize > 4
            and array.size
            and np.abs(array).max() >= 2**31
        ):
            raise InputError(
                f'{name} holds integers beyond 32 bits: make them floats, or use dtype="float64"'
            )


def set_up(problem: Problem, traits: Traits, rounds: int, dtype: np.dtype) -> list[Setup]:
    """Results are remembered by content, so a repeated call probes and solves nothing."""
    shared = digest(
        traits.identity, jax.tree.leaves(bare(trees.unchecked(problem, params=None))), str(dtype)
    )

    def one(problem: Problem) -> Setup:
        require_range(problem, dtype)
        content = digest(shared, jax.tree.leaves(problem.params))
        findings = _findings.get(
            content, lambda: jax.device_get(probe.probe(trees.cast(bare(problem), dtype), traits))
        )
        found = comparator.obstacle(problem, traits, rounds)
        if not found and not comparator.is_per_run(problem, traits):
            given = comparator.given_point(problem)
            key = content, digest(given), rounds if traits.data_uses.t else None
            found = _comparators.get(
                key, lambda: comparator.before_run(problem, traits, rounds, dtype, given)
            )
        return Setup(probe.with_constants(problem, findings), findings, found)

    return [one(at_cell(problem, cell)) for cell in sweep.cells_of(sweep.axes_of(problem.params))]
