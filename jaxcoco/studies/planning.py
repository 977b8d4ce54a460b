"""From a checked request to the programs that the engine runs."""

from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxcoco import sweep, trees
from jaxcoco.algorithms.base import Algorithm, Context, Duals, Feedback, zeros
from jaxcoco.analysis import labels
from jaxcoco.analysis.comparator import missing
from jaxcoco.analysis.setup import Setup, at_cell, set_up
from jaxcoco.engine import lanes, schedule, tracing
from jaxcoco.engine.checkpoint import Checkpoint
from jaxcoco.engine.fingerprint import digest
from jaxcoco.engine.kernel import Job
from jaxcoco.engine.schedule import Outcome
from jaxcoco.engine.tiles import Plan, Program
from jaxcoco.problem import CONSTANTS, Problem
from jaxcoco.studies import progress
from jaxcoco.studies.request import MOST_BYTES, Request
from jaxcoco.sweep import Axes
from jaxcoco.trees import Tree


def _along_cells(values: Any, dtype: np.dtype) -> np.ndarray:
    """Values whose first axis is the cell, in the engine's layout."""
    return trees.cast(np.moveaxis(np.asarray(values), 0, -1)[..., None, :, None], dtype)


def _narrowed(tree: Tree) -> Tree:
    return jax.tree.map(
        lambda leaf: np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)), tree
    )


class Planner:
    """Sets a problem up, and builds and runs programs that share one copy of its arrays."""

    def __init__(self, request: Request) -> None:
        self.request, bare = request, tracing.bare(request.problem)
        first = at_cell(bare, {name: values[0] for name, values in request.axes().items()})
        self.traits = tracing.traits_of(trees.cast(first, request.dtype))
        request.check_size(self.traits.constraints)
        self.setups = set_up(request.problem, self.traits, request.rounds, request.dtype)
        self.shared = self._laid_out(trees.unchecked(bare, params=None))
        self.params = self._laid_out(bare.params)

        # What a reacting adversary did can only be rebuilt from every decision that it saw.
        self.keeps_path = self.setups[0].comparator is None and self.traits.data_uses.decision
        if (
            self.keeps_path
            and request.result_bytes(self.traits.constraints, request.rounds, True) > MOST_BYTES
        ):
            reason = "the runs are too large to keep for a solve in hindsight; pass comparator="
            lacking = missing(first, "failed", reason)
            self.setups = [setup._replace(comparator=lacking) for setup in self.setups]
            self.keeps_path = False
        self.keeps_decisions = request.keep_decisions or self.keeps_path

    def setups_of(self, axes: Axes) -> list[Setup]:
        """The setup of each cell of `axes`."""
        params = self.request.axes()
        numbers = xr.Variable(
            tuple(params), np.arange(len(self.setups)).reshape(sweep.shape_of(params))
        )
        spread = numbers.set_dims({name: len(values) for name, values in axes.items()})
        return [self.setups[number] for number in spread.values.ravel()]

    def cells(self, name: str) -> list[tuple[Any, Setup]]:
        """The named algorithm and the problem, in each cell of their sweeps."""
        axes, algorithm = self.request.axes(name), self.request.algorithms[name]
        return [
            (sweep.at_cell(algorithm, cell), setup)
            for cell, setup in zip(sweep.cells_of(axes), self.setups_of(axes), strict=True)
        ]

    def execute(self, programs: list[Program], store: Checkpoint | None = None) -> list[Outcome]:
        request = self.request
        record = np.arange(1, request.rounds + 1) if self.keeps_path else request.record
        plan = Plan(programs, request.rounds, request.seeds, record, request.dtype)
        total = sum(program.cells for program in programs) * plan.seeds * plan.rounds
        with progress.meter(request.progress, total, "rounds") as report:
            return schedule.run(plan, request.executor, store, report)

    def labelled(self, outcome: Outcome, axes: Axes) -> xr.Dataset:
        request, vector = self.request, bool(self.traits.constraint_shape)
        x = request.problem.first_decision
        return labels.runs(outcome, axes, x, vector, request.record, request.keep_decisions)

    def _laid_out(self, tree: Tree) -> Tree:
        def lay_out(leaf: Any) -> Any:
            if isinstance(leaf, sweep.Sweep):
                return leaf
            return lanes.lift(_narrowed(trees.cast(np.asarray(leaf), self.request.dtype)))

        return jax.tree.map(lay_out, tree)

    def program(self, algorithm: Any, axes: Axes, from_comparator: bool = False) -> Program:
        request, traits, dtype = self.request, self.traits, self.request.dtype
        cells = sweep.cells_of(axes)
        swept = {
            name: _narrowed(_along_cells([cell[name] for cell in cells], dtype)) for name in axes
        }
        setups = self.setups_of(axes) if len(self.setups) > 1 else self.setups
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
            self.keeps_decisions,
        )
        shapes = [(name, leaf.shape, leaf.dtype.name) for name, leaf in trees.by_path(job).items()]
        identity = digest(
            traits.identity, self.identity_of(algorithm, axes), shapes, self.keeps_decisions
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
