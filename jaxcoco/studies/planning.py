"""From a checked request to the programs that the engine runs."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoco import sweep, trees
from jaxcoco.algorithms.base import Algorithm, Context, Duals, Feedback, zeros
from jaxcoco.analysis.setup import Setup
from jaxcoco.engine import lanes, tracing
from jaxcoco.engine.fingerprint import digest
from jaxcoco.engine.kernel import Job
from jaxcoco.engine.tiles import Program
from jaxcoco.engine.tracing import Traits
from jaxcoco.problem import CONSTANTS, Problem
from jaxcoco.studies.request import Request
from jaxcoco.sweep import Axes
from jaxcoco.trees import Tree


def setup_index(axes: Axes, params_axes: Axes) -> np.ndarray:
    """For each cell of `axes`, the number of its cell among the sweeps in `params`."""
    position = dict(zip(axes, np.indices(sweep.shape_of(axes)), strict=True))
    index = (
        np.ravel_multi_index([position[name] for name in params_axes], sweep.shape_of(params_axes))
        if params_axes
        else 0
    )
    return np.broadcast_to(index, sweep.shape_of(axes)).ravel()


def _along_cells(values: Any, dtype: np.dtype) -> np.ndarray:
    """Values whose first axis is the cell, in the engine's layout."""
    return trees.cast(np.moveaxis(np.asarray(values), 0, -1)[..., None, :, None], dtype)


def _narrowed(tree: Tree) -> Tree:
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)), tree
    )


class Planner:
    """Builds programs that share one copy of the problem's arrays."""

    def __init__(self, request: Request, traits: Traits, setups: list[Setup]) -> None:
        self.request, self.traits, self.setups = request, traits, setups
        bare = tracing.bare(request.problem)
        self.shared = self._laid_out(trees.unchecked(bare, params=None))
        self.params = self._laid_out(bare.params)

    def _laid_out(self, tree: Tree) -> Tree:
        def lay_out(leaf: Any) -> Any:
            if isinstance(leaf, sweep.Sweep):
                return leaf
            return lanes.lift(_narrowed(trees.cast(np.asarray(leaf), self.request.dtype)))

        return jax.tree.map(lay_out, tree)

    def program(
        self, algorithm: Any, axes: Axes, keep_decisions: bool, from_comparator: bool = False
    ) -> Program:
        request, traits, dtype = self.request, self.traits, self.request.dtype
        cells = sweep.cells_of(axes)
        swept = {
            name: _narrowed(_along_cells([cell[name] for cell in cells], dtype)) for name in axes
        }
        setups = (
            [self.setups[i] for i in setup_index(axes, request.axes())]
            if len(self.setups) > 1
            else self.setups
        )
        x = request.problem.first_decision
        stars = trees.unflatten(
            np.array(
                [
                    s.comparator.x if s.comparator and s.comparator.exists else trees.flatten(x)
                    for s in setups
                ]
            ),
            x,
        )
        comparator = jax.tree.map(lambda leaf: _along_cells(leaf, dtype), stars)
        problem: Problem = trees.unchecked(
            self.shared,
            **{
                name: _along_cells([getattr(s.problem, name) for s in setups], dtype)
                for name in CONSTANTS
            },
            params=sweep.at_cell(self.params, swept),
            comparator=comparator,
            start=comparator if from_comparator else self.shared.start,
        )
        horizon = np.full((1, 1, 1), request.rounds, dtype)
        job = Job(
            problem,
            sweep.at_cell(self._laid_out(algorithm), swept),
            lanes.lift(request.root),
            horizon,
            traits.constraints,
            traits.threefry,
            keep_decisions,
        )
        shapes = [(name, leaf.shape, leaf.dtype.name) for name, leaf in trees.by_path(job).items()]
        identity = digest(
            traits.identity, self.identity_of(algorithm, axes), shapes, keep_decisions
        )
        return Program(job, identity, len(cells), traits.data_size, traits.data_uses.decision)

    def identity_of(self, algorithm: Any, axes: Axes) -> str:
        problem = self.setups[0].problem
        first = sweep.at_cell(algorithm, {name: values[0] for name, values in axes.items()})
        context = tracing.context_of(problem, self.traits.constraints, float(self.request.rounds))
        return tracing.trace_algorithm(
            *trees.cast((first, problem.first_decision, context), self.request.dtype)
        )


class _Place(NamedTuple):
    x: Tree


class Stay(Algorithm):
    """Never moves. Started at x*, its loss is the comparator's."""

    handles_equalities = True

    def init(self, x: Tree, context: Context) -> _Place:
        return _Place(x)

    def step(self, state: _Place, feedback: Feedback, context: Context) -> tuple[_Place, Duals]:
        nothing = zeros(state.x, context.constraints)
        return state, Duals(nothing, nothing)
