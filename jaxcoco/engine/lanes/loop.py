"""The loop that takes a tile through a stretch of rounds on a CPU.

Each block of rounds is played strip by strip, so that a strip's state stays in cache. What cells
have in common, such as a round's draw, is computed once for all of them.
"""

import contextlib
import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcoco._common import trees
from jaxcoco.algorithms.base import check_stored
from jaxcoco.domains import in_haste
from jaxcoco.engine.lanes import machine
from jaxcoco.engine.lanes.arithmetic import lesser
from jaxcoco.engine.lanes.assembly import BOOL, I64, Routine, Value
from jaxcoco.engine.lanes.dealing import Lanes
from jaxcoco.engine.lanes.fusion import Fused
from jaxcoco.engine.lanes.interpreter import Graph, traced_graph
from jaxcoco.engine.lanes.storage import Index, Storage
from jaxcoco.engine.lanes.tensors import Tensor
from jaxcoco.round import FOLD, Job, Run, drawn, first_run, fold, just_failed, play_in_engine, row_of

POINTERS = "operands", "seeds", "record", "state", "rows", "scratch", "outcome"
COUNTS = "strips", "slots", "begun", "done", "until"
PARAMETERS = ", ".join([*(f"ptr noalias %{a}" for a in POINTERS), *(f"i64 %{a}" for a in COUNTS)])
I32 = np.dtype("int32")
Depth = enum.IntEnum("Depth", "STUDY STRIP ROUND CELL", start=0)


class Traced(NamedTuple):
    """The jaxprs of one run, and the shapes of its state and of a recorded row, by name."""

    first: Any
    round: Any
    fold: Any
    row: Any
    failed: Any
    state: dict[str, Any]
    recorded: dict[str, Any]


def trace_run(job: Job, careful: bool) -> Traced:
    """Each leaf of the job leads with the axis of its cells."""
    job = job if careful else job.with_domain(in_haste)
    job = trees.shapes_of(jax.tree.map(lambda leaf: leaf[0], job))
    number = jax.ShapeDtypeStruct((), I32)

    def play_one(job: Job, seed: jax.Array, run: Run, t: jax.Array) -> tuple:
        return play_in_engine(job, seed, *drawn(job, seed, run, t), t, careful)

    first, run = traced_graph(first_run, job, number)
    check_stored((run := trees.shapes_of(run)).learner)
    played, _ = traced_graph(play_one, job, number, run, number)
    (folded, _), (row, recorded), (failed, _) = (traced_graph(f, run) for f in (fold, row_of, just_failed))  # fmt: skip  # noqa: E501
    return Traced(first, played, folded, row, failed, trees.by_path(run), trees.by_path(recorded))


class Listing:
    """The kernel's code, for the leaves of a job with these shapes, of which some are swept."""

    def __init__(self, traced: Traced, swept: list[bool], lanes: Lanes) -> None:
        self.lanes, self.graph = lanes, Graph()
        self.state_type, self.row_type = lanes.record(traced.state), lanes.record(traced.recorded)
        self.routine = routine = Routine(lanes.count, machine.register_bytes())
        self.strip, self.group, self.slot = (routine.variable(I64) for _ in range(3))
        self.deepest = Depth.CELL if lanes.groups > 1 else Depth.ROUND
        self.strips, self.slots, self.begun, self.done, self.until = (
            Value(routine, f"%{name}", I64) for name in COUNTS
        )
        self.t, self.flag = Tensor((), I32, depth=Depth.ROUND), self._tensor((), BOOL)
        self.seed = Tensor((), I32, varying=lanes.seeds > 1, depth=Depth.STRIP)
        job = [self._leaf(*each) for each in enumerate(zip(traced.first.in_avals, swept, strict=False))]
        state = self._fields("state", self.state_type, self._vector)
        rows = self._fields("rows", self.row_type, lambda: self._vector() * self.slots + self.slot.get())

        def assigning(targets: list, closed: Any, *arguments: Tensor) -> Fused:
            values = self.graph.build(closed, arguments)
            return Fused(routine, list(zip(targets, values, strict=False)))

        self.careful = len(traced.round.out_avals) > len(state)
        self.begin = assigning(state, traced.first, *job, self.seed)
        self.play = assigning([*state, self.flag], traced.round, *job, self.seed, *state, self.t)
        self.fold = assigning(state, traced.fold, *state)
        self.keep = assigning(rows, traced.row, *state)
        self.check = assigning([self.flag], traced.failed, *state)

    def _tensor(self, shape: tuple, dtype: np.dtype) -> Tensor:
        return Tensor(shape, dtype, varying=self.lanes.count > 1, depth=self.deepest)

    def _vector(self) -> Value:
        return self.strip.get() * self.lanes.groups + self.group.get()

    def _leaf(self, place: int, pair: tuple[Any, bool]) -> Tensor:
        (like, swept), lanes = pair, self.lanes
        if not swept:
            return self.graph.operand(like, lambda job: job[place][0])
        varying = lanes.cells > 1
        size = like.size * like.dtype.itemsize * (lanes.count if varying else 1)

        def dealt(job: Any) -> np.ndarray:
            if not varying:
                return job[place]
            return lanes.dealt(np.moveaxis(job[place], 0, -1)[..., None], 1)

        fields = {"varying": varying, "depth": self.deepest if lanes.groups > 1 else Depth.STUDY}
        skip = lambda: self.group.get() * size if lanes.groups > 1 else "i64 0"  # noqa: E731
        return self.graph.operand(like, dealt, skip=skip, **fields)

    def _fields(self, name: str, record: Any, place: Callable[[], Value]) -> list[Tensor]:
        def address(offset: int, routine: Routine) -> str:
            start = routine.pure(f"getelementptr i8, ptr %{name}, {place() * record.itemsize}")
            return routine.pure(f"getelementptr i8, ptr {start}, i64 {offset}")

        tensors = []
        for field, offset in record.fields.values():
            tensors.append(made := self._tensor(field.shape[:-2], field.base))
            made.storage.address = functools.partial(address, offset)
        return tensors

    @contextlib.contextmanager
    def _each_strip(self) -> Iterator[None]:
        seeds = Storage(2, I32, False, lambda _: "%seeds")
        with self.routine.counting(0, self.strips) as strip:
            self.strip.set(strip)
            place = Index(strip * self.lanes.count, 1, self.seed.storage.lanes(self.routine))
            self.seed.store((), seeds.load(self.routine, place))
            yield

    @contextlib.contextmanager
    def _each_group(self) -> Iterator[None]:
        with self.routine.counting(0, self.lanes.groups) as group:
            self.group.set(group)
            yield

    def text(self) -> tuple[str, int]:
        """The code, and the bytes of scratch memory that it needs. It can be written only once."""
        routine = self.routine
        done, first_slot = routine.variable(I64, start=self.done), routine.variable(I64, start=0)
        change, flagged = routine.variable(BOOL, start=False), routine.variable(BOOL)
        with routine.when(self.begun.equals(0)), self._each_strip(), self._each_group():
            self.begin.finish()
        self.play.write(Depth.STUDY)
        with routine.as_long_as(lambda: (done.get() < self.until) & ~change.get()):
            end = lesser((done.get() / FOLD + 1) * FOLD, self.until)
            flagged.set(False)
            with self._each_strip():
                self.slot.set(first_slot.get())
                self._write_block(done.get(), end, flagged)
            first_slot.set(self.slot.get())
            done.set(end)
            change.set(~flagged.get() if self.careful else flagged.get())
        outcome = Storage(2, I64, False, lambda _: "%outcome")
        outcome.store(Index(0), done.get())
        outcome.store(Index(1), change.get().astype(I64))
        return routine.finished(PARAMETERS)

    def _write_block(self, start: Value, end: Value, flagged: Any) -> None:
        routine, record = self.routine, Storage(2, I32, False, lambda _: "%record")
        done = routine.variable(I64, start=start)

        def note_flag() -> None:
            flagged.set(flagged.get() | self.flag.load(routine, ()).any())

        self.play.write(Depth.STRIP)
        with routine.as_long_as(lambda: done.get() < end):
            wanted = record.load(routine, Index(self.slot.get())).astype(I64)
            stop = lesser(end, wanted)
            with routine.counting(done.get(), stop) as before:
                self.t.store((), (before + 1).astype(I32))
                self.play.write(self.deepest - 1)
                with self._each_group():
                    self.play.finish()
                    if self.careful:
                        note_flag()
            with routine.when((stop % FOLD).equals(0)), self._each_group():
                self.fold.finish()
            with routine.when(stop.equals(wanted)):
                with self._each_group():
                    self.keep.finish()
                self.slot.set(self.slot.get() + 1)
            done.set(stop)
        if not self.careful:
            with self._each_group():
                self.check.finish()
                note_flag()
