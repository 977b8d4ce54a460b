"""A job's kernel in machine code, called on NumPy arrays."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoco._common.memory import FUNCTION, recall
from jaxcoco.engine.lanes import machine
from jaxcoco.engine.lanes.dealing import Lanes
from jaxcoco.engine.lanes.loop import PARAMETERS, Listing, trace_run
from jaxcoco.engine.lanes.tensors import Unsupported
from jaxcoco.engine.packing import Packed
from jaxcoco.round import Job


def _form(job: Job) -> tuple:
    arrays = [(len(leaf) > 1, leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(job)]
    return job.code, job.keep_decisions, *arrays


def _program(job: Job, lanes: Lanes, careful: bool) -> Listing:
    key = "traced run", careful, *_form(job)
    traced = recall(key, lambda: trace_run(job, careful), job.code, FUNCTION)
    return Listing(traced, [len(leaf) > 1 for leaf in jax.tree.leaves(job)], lanes)


def can_compile(job: Job) -> bool:
    """Whether every operation of the job's round is known. A repair adds none that is not."""

    def tried() -> bool:
        try:
            _program(job, Lanes(1, 1, 1), careful=False)
        except Unsupported:
            return False
        return True

    return recall(("can compile", *_form(job)), tried, job.code)


class Operands(NamedTuple):
    cells: int
    arrays: list[np.ndarray]
    addresses: np.ndarray


class NativeKernel:
    """A kernel, as `engine/worker.py` describes them, for any number of seeds."""

    def __init__(self, job: Job, lanes: Lanes, careful: bool) -> None:
        program = _program(job, lanes, careful)
        text, self.scratch = program.text()
        self.play, self.recipes = machine.assembled(text, PARAMETERS), program.graph.operands
        self.lanes, self.state_type, self.row_type = lanes, program.state_type, program.row_type

    def operands(self, leaves: list[np.ndarray], cells: int) -> Operands:
        """What the code reads, from the leaves of a job with this many cells."""
        job = dict(enumerate(leaves))
        arrays = [np.ascontiguousarray(recipe(job)) for recipe in self.recipes]
        return Operands(cells, arrays, np.array([a.ctypes.data for a in arrays], np.uintp))

    def __call__(self, given: Operands, seeds: np.ndarray, run: Packed | None, *rounds: Any) -> tuple:
        """Without `run`, it starts from the runs before round 1."""
        (done, until, record), lanes = rounds, self.lanes
        vectors = strips, _ = lanes.strips(len(seeds)), lanes.groups
        state = machine.aligned_array(vectors, self.state_type)
        for name, leaf in run.unpacked().items() if run else ():
            state[name] = lanes.dealt(np.asarray(leaf)[..., 0, :, :], strips)
        slots = int(np.count_nonzero(record <= until))
        rows = machine.aligned_array((*vectors, slots), self.row_type)
        dealt = np.ascontiguousarray(lanes.dealt(seeds[None], strips)[:, 0])
        scratch = machine.aligned_array((self.scratch,), np.dtype("uint8"))
        outcome = np.zeros(2, "int64")
        arrays = given.addresses, dealt, record, state, rows, scratch, outcome
        self.play(*(each.ctypes.data for each in arrays), strips, slots, bool(run), done, until)

        def collected(records: np.ndarray) -> dict[str, np.ndarray]:
            names: Any = records.dtype.names
            return {name: lanes.collected(records[name], given.cells, len(seeds)) for name in names}

        after = {name: leaf[..., None, :, :] for name, leaf in collected(state).items()}
        return Packed.apart(after), *outcome, collected(rows)
