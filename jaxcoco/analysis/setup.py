"""What is worked out about a problem before its runs: constants and comparator, cell by cell."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco import precision, sweep, trees
from jaxcoco.analysis import comparator
from jaxcoco.analysis.comparator import Comparator
from jaxcoco.analysis.oracles import draw_rows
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


def _largest_integer(problem: Problem) -> int:
    leaves = map(np.asarray, jax.tree.leaves((problem.stream, problem.params)))
    return max(
        (int(np.abs(a).max(initial=0)) for a in leaves if a.dtype.kind in "iu" and a.itemsize > 4),
        default=0,
    )


def _require_32_bits(problem: Problem, traits: Traits) -> None:
    """Integers wrap around silently in a float32 run, and then differ from the comparator's."""
    remedy = 'make them floats, or use dtype="float64"'
    if (largest := _largest_integer(problem)) >= 2**31:
        raise InputError(f"the data or params hold integers beyond 32 bits: {remedy}")
    if largest < 1000:  # even a product of three fits
        return
    ts = np.arange(256) % (problem.stream.length or 256) + 1
    rows, _ = draw_rows(
        problem, traits, np.dtype("float32"), np.zeros(2, np.uint32), np.arange(256), ts
    )
    rows = jax.tree.map(lambda a: a.astype(np.int64) if a.dtype.kind == "i" else a, rows)

    def values(dtype: Any) -> np.ndarray:
        def at(z: Any, _: Any, p: Problem) -> Any:
            x = p.project(jax.tree.map(lambda leaf: leaf + p.domain.diameter / 8, p.start))
            return jnp.append(p.g(x, z), p.f(x, z))

        with precision.using(dtype):
            typed, p = trees.cast((rows, bare(problem)), dtype)
            return np.asarray(jax.jit(jax.vmap(at, (0, 0, None)))(typed, ts, p), float)

    try:
        narrow, wide = values("float32"), values("float64")
    except InputError:  # it cannot run in float64, so there is nothing to compare with
        return
    if (np.abs(narrow - wide) > 0.01 * np.abs(wide).max(axis=0) + 1e-6).any():
        raise InputError(f"a product of integers in the data or params overflows 32 bits: {remedy}")


def _findings_of(problem: Problem, traits: Traits, dtype: np.dtype) -> probe.Findings:
    if dtype == np.float32:
        _require_32_bits(problem, traits)
    return jax.device_get(probe.probe(trees.cast(bare(problem), dtype), traits))


def set_up(problem: Problem, traits: Traits, rounds: int, dtype: np.dtype) -> list[Setup]:
    """Results are remembered by content, so a repeated call probes and solves nothing."""
    shared = digest(
        traits.identity, jax.tree.leaves(bare(trees.unchecked(problem, params=None))), str(dtype)
    )

    def one(problem: Problem) -> Setup:
        content = digest(shared, jax.tree.leaves(problem.params))
        findings = _findings.get(content, lambda: _findings_of(problem, traits, dtype))
        found = comparator.obstacle(problem, traits, rounds)
        if not found and not comparator.is_per_run(problem, traits):
            given = comparator.given_point(problem)
            key = content, digest(given), rounds if traits.data_uses.t else None
            found = _comparators.get(
                key, lambda: comparator.before_run(problem, traits, rounds, dtype, given)
            )
        return Setup(probe.with_constants(problem, findings), findings, found)

    return [one(at_cell(problem, cell)) for cell in sweep.cells_of(sweep.axes_of(problem.params))]
