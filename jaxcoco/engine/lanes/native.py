"""A job's kernel in machine code, called on NumPy arrays."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoco._common.memory import FUNCTION, recall
from jaxcoco._common.trees import aligned_empty
from jaxcoco.engine.lanes import machine
from jaxcoco.engine.lanes.dealing import Lanes, fill_with_edges
from jaxcoco.engine.lanes.exchange import described
from jaxcoco.engine.lanes.loop import PARAMETERS, Listing, trace_run
from jaxcoco.engine.lanes.tensors import Unsupported
from jaxcoco.engine.packing import Packed
from jaxcoco.engine.plan import Site
from jaxcoco.round import Job


def _form(job: Job) -> tuple:
    arrays = [(len(leaf) > 1, leaf.shape[1:], leaf.dtype) for leaf in jax.tree.leaves(job)]
    return job.code, job.keep_decisions, *arrays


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

    def __init__(self, job: Job, lanes: Lanes, careful: bool) -> None:
        listing = _listing(job, lanes, careful)
        text, self.scratch_bytes = listing.text()
        self.play, self.recipes = machine.assembled(text, PARAMETERS), listing.graph.operands
        self.lanes, self.state_bytes = lanes, listing.exchange.state_bytes
        self.state, self.recorded = listing.traced.state, listing.traced.recorded

    def operands(self, leaves: list[np.ndarray]) -> Operands:
        """What the code reads, from the leaves of a tile's job."""
        job = dict(enumerate(leaves))
        arrays = [np.ascontiguousarray(recipe(job)) for recipe in self.recipes]
        return Operands(arrays, np.array([a.ctypes.data for a in arrays], np.uintp))

    def __call__(
        self, given: Operands, seeds: np.ndarray, run: Packed | None, *rounds: Any, site: Site
    ) -> tuple:
        """Without `run`, it starts from the runs before round 1."""
        (done, until, record), lanes = rounds, self.lanes
        played, tile = lanes.covered(len(seeds)), [part.stop - part.start for part in site.span]
        fits = all(part.stop <= size for part, size in zip(site.span, site.runs, strict=True))
        outcome = site.outcome if fits and tuple(tile) == played else None
        first, last = np.searchsorted(site.record, [done, until], side="right").tolist()

        def room(like: Any, slots: int, runs: tuple) -> np.ndarray:
            return lanes.room((slots, *like.shape, *runs), like.dtype)

        def in_outcome(name: str, like: Any, rows: bool) -> np.ndarray:
            assert outcome is not None
            if name not in outcome:
                whole = room(like, len(site.record) if rows else 1, site.runs)
                outcome.setdefault(name, whole if rows else whole[0])  # another thread may be first
            part = outcome[name][..., *site.span]
            return part[first:last] if rows else part[None]

        direct = outcome is not None
        ends = direct and until == site.record[-1]
        state = {
            name: in_outcome(f"run/{name}", like, False) if ends else room(like, 1, played)
            for name, like in self.state.items()
        }
        rows = {
            name: in_outcome(f"rows/{name}", like, True)
            if direct
            else room(like, last - first, played)
            for name, like in self.recorded.items()
        }
        for name, leaf in run.unpacked().items() if run else ():
            fill_with_edges(state[name][0], np.asarray(leaf)[..., 0, :, :])

        strips, lane = lanes.strips(len(seeds)), np.arange(lanes.cells * lanes.seeds) % lanes.seeds
        dealt = seeds.take(np.arange(strips)[:, None] * lanes.seeds + lane, mode="clip")
        sizes = strips * lanes.groups * self.state_bytes, self.scratch_bytes
        work, ending = [aligned_empty((size,), np.uint8) for size in sizes], np.zeros(2, "int64")
        shared = described([*state.values(), *rows.values()])
        arrays = given.addresses, dealt, record, shared, *work, ending
        self.play(*(each.ctypes.data for each in arrays), strips, bool(run), done, until)

        own = np.s_[..., : tile[0], : tile[1]]
        keep = np.copy if ends and ending[0] < until else np.asarray  # else it would be overwritten
        after = {name: keep(leaf[0][own][..., None, :, :]) for name, leaf in state.items()}
        return Packed.apart(after), *ending, {name: each[own] for name, each in rows.items()}
