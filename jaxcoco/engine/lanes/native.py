"""A job's kernel in machine code, called on NumPy arrays."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoco._common.memory import FUNCTION, recall
from jaxcoco._common.trees import aligned_empty
from jaxcoco.engine.lanes import machine
from jaxcoco.engine.lanes.dealing import Lanes, fill_with_edges
from jaxcoco.engine.lanes.exchange import descriptions
from jaxcoco.engine.lanes.loop import PARAMETERS, Listing, trace_run
from jaxcoco.engine.lanes.tensors import Unsupported
from jaxcoco.engine.packing import Packed
from jaxcoco.engine.plan import Arrays, Site
from jaxcoco.round import Job


def _form(job: Job) -> tuple:
    arrays = [(len(leaf) > 1, leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(job)]
    return job.code, job.keep_decisions, *arrays


@jax.disable_jit(False)
def _listing(job: Job, lanes: Lanes, careful: bool) -> Listing:
    key = "traced run", careful, lanes.batch, *_form(job)
    traced = recall(key, lambda: trace_run(job, careful, lanes.batch), job.code, FUNCTION)
    return Listing(traced, [len(leaf) > 1 for leaf in jax.tree.leaves(job)], lanes)


def can_compile(job: Job) -> bool:
    """Whether every operation of the job's round is known. A repair adds none that is not."""

    def tried() -> bool:
        try:
            _listing(job, Lanes(1, 1, 1), careful=False)
        except Unsupported:
            return False
        return True

    return recall(("can compile", *_form(job)), tried, job.code)


class Operands(NamedTuple):
    arrays: list[np.ndarray]
    addresses: np.ndarray


class NativeKernel:
    """A kernel, as `engine/worker.py` describes them, for any number of seeds."""

    def __init__(self, job: Job, lanes: Lanes, careful: bool, hasty: bool) -> None:
        listing = _listing(job, lanes, careful)
        text, self.scratch_bytes = listing.text()
        self.play, self.recipes = machine.assembled(text, PARAMETERS, hasty), listing.graph.operands
        self.lanes, self.state_bytes = lanes, listing.exchange.state_bytes
        self.state, self.recorded = listing.traced.state, listing.traced.recorded

    def operands(self, leaves: list[np.ndarray]) -> Operands:
        """What the code reads, from the leaves of a tile's job."""
        job = dict(enumerate(leaves))
        arrays = [recipe(job) for recipe in self.recipes]
        return Operands(arrays, np.array([a.ctypes.data for a in arrays], np.uintp))

    def _rooms(self, site: Site, done: int, until: int) -> tuple[Arrays, Arrays, bool]:
        """Where the state and the rows go, and whether the state's place is in the outcome."""
        (cells, seeds), lanes, outcome = site.span, self.lanes, site.outcome
        played = lanes.covered(seeds.stop - seeds.start)
        ends = cells.start + played[0], seeds.start + played[1]
        whole = ends == (cells.stop, seeds.stop) and all(np.less_equal(ends, site.runs))
        first, last = np.searchsorted(site.record, [done, until], side="right").tolist()

        def room(name: str, like: Any, due: bool) -> np.ndarray:
            rows = name.startswith("rows/")
            # Even a tile that cannot use the outcome lays it out, for those that can.
            if outcome is not None and name not in outcome:
                made = lanes.room(
                    (len(site.record) if rows else 1, *like.shape, *site.runs), like.dtype
                )
                outcome.setdefault(name, made if rows else made[0])  # another thread may be first
            if outcome is None or not (whole and due):
                return lanes.room((last - first if rows else 1, *like.shape, *played), like.dtype)
            return (
                outcome[name][first:last, ..., cells, seeds]
                if rows
                else outcome[name][None, ..., cells, seeds]
            )

        is_last = until == site.record[-1]
        state = {name: room(f"run/{name}", like, is_last) for name, like in self.state.items()}
        rows = {name: room(f"rows/{name}", like, True) for name, like in self.recorded.items()}
        return state, rows, whole and is_last and outcome is not None

    def __call__(
        self, given: Operands, seeds: np.ndarray, run: Packed | None, *rounds: Any, site: Site
    ) -> tuple:
        """Without `run`, it starts from the runs before round 1."""
        (done, until, record), lanes = rounds, self.lanes
        state, rows, in_outcome = self._rooms(site, done, until)
        for name, leaf in run.unpacked().items() if run else ():
            fill_with_edges(state[name][0], np.asarray(leaf)[..., 0, :, :])

        strips, lane = lanes.strips(len(seeds)), np.arange(lanes.cells * lanes.seeds) % lanes.seeds
        dealt = seeds.take(np.arange(strips)[:, None] * lanes.seeds + lane, mode="clip")
        sizes = strips * lanes.groups * self.state_bytes, self.scratch_bytes
        work, ending = [aligned_empty((size,), np.uint8) for size in sizes], np.zeros(2, "int64")
        shared = descriptions([*state.values(), *rows.values()])
        arrays = given.addresses, dealt, record, shared, *work, ending
        self.play(*(each.ctypes.data for each in arrays), strips, bool(run), done, until)

        own = np.s_[..., : site.span[0].stop - site.span[0].start, : len(seeds)]
        # The next call would overwrite an unfinished state there, which a replay may need.
        keep = np.copy if in_outcome and ending[0] < until else np.asarray
        after = {name: keep(leaf[0][own][..., None, :, :]) for name, leaf in state.items()}
        return Packed.apart(after), *ending, {name: each[own] for name, each in rows.items()}
