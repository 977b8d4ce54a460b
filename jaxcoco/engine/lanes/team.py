"""Cores that have no tile of their own help with another's largest sums.

Each sum keeps its order whoever takes it, so the numbers do not depend on how many help. The leader
takes back what a helper has not begun, and never waits for one to wake.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxcoco.engine.lanes.arithmetic import lesser
from jaxcoco.engine.lanes.assembly import BOOL, I64, Routine, Value
from jaxcoco.engine.lanes.grids import Share

MEMBERSHIP = "ptr %team, i64 %members, i64 %member"  # a kernel's last parameters; member 0 leads
IDLE, TAKEN, DISMISSED = range(3)  # what a helper's mailbox holds, if not the address of some work
MAILBOX = 16  # words from one to the next, so that each has a cache line of its own
SHARE, LARGEST_TEAM = 2**16, 16  # terms, past which another core is worth its while; members
SPINS, YIELDS = 2**6, 2**12  # looks at a mailbox, after which one gives way, or sleeps, in between


class Mailbox:
    def __init__(self, member: Value) -> None:
        self.routine = member.routine
        self.place = self.routine.pure(f"getelementptr i64, ptr %team, {member * MAILBOX}")

    def look(self) -> Value:
        text = f"load atomic i64, ptr {self.place} acquire, align 8"
        return Value(self.routine, self.routine.fresh(text), I64)

    def post(self, word: object) -> None:
        self.routine.do(f"store atomic {word}, ptr {self.place} release, align 8")

    def replaced(self, old: Value, new: int) -> Value:
        pair = self.routine.fresh(f"cmpxchg ptr {self.place}, {old}, i64 {new} acq_rel acquire")
        return Value(self.routine, self.routine.fresh(f"extractvalue {{i64, i1}} {pair}, 1"), BOOL)

    def wait_while(self, word: int) -> None:
        routine, looks = self.routine, self.routine.variable(I64, start=0)
        routine.declared |= {"declare i32 @sched_yield()", "declare i32 @usleep(i32)"}
        with routine.as_long_as(lambda: self.look().equals(word)):
            looks.set(looks.get() + 1)
            routine.do("call void @relax()")
            with routine.when(looks.get() > SPINS):
                routine.fresh("call i32 @sched_yield()")
            with routine.when(looks.get() > YIELDS):
                routine.fresh("call i32 @usleep(i32 50)")


def _call(routine: Routine, function: str, member: Value) -> None:
    routine.do(f"call void {function}({routine.parameters.rsplit(',', 1)[0]}, {member})")


def shares_of(terms: int) -> int:
    return max(1, min(-(-terms // SHARE), LARGEST_TEAM))


@contextlib.contextmanager
def shared_out(routine: Routine, axis: int, most: int) -> Iterator[Any]:
    """What is written inside runs once for each of at most this many shares of the axis."""
    if most < 2:
        yield None
        return
    routine.most_members, leader = max(routine.most_members, most), routine.number(0)
    member, members = (Value(routine, name, I64) for name in ("%member", "%members"))
    with routine.function() as work:
        yield Share(axis, member, lesser(members, most))
    # In a function of its own, so that LLVM moves no load of a result ahead of the wait.
    with routine.function() as hand_out:
        address, shares = (
            Value(routine, f"ptrtoint (ptr {work} to i64)", I64),
            lesser(members, most),
        )
        with routine.counting(1, shares) as helper:
            Mailbox(helper).post(address)
        _call(routine, work, leader)
        with routine.counting(1, shares) as helper:
            with routine.when((mailbox := Mailbox(helper)).replaced(address, IDLE)):
                _call(routine, work, helper)
            mailbox.wait_while(TAKEN)
    _call(routine, hand_out, leader)


def write_helping(routine: Routine) -> None:
    """A kernel's opening, which only the leader gets past."""
    member = Value(routine, "%member", I64)
    with routine.as_long_as(lambda: member > 0):
        (mailbox := Mailbox(member)).wait_while(IDLE)
        with routine.when((word := mailbox.look()).equals(DISMISSED)):
            routine.do(f"ret void\nb{next(routine.serial)}:")
        with routine.when(word > DISMISSED), routine.when(mailbox.replaced(word, TAKEN)):
            _call(routine, routine.pure(f"inttoptr {word} to ptr"), member)
            mailbox.post(routine.number(IDLE))


def call_as_team(kernel: Callable, arguments: tuple, members: int) -> None:
    """This thread leads, and the others live for this one call."""
    mailboxes, helpers = np.full(members * MAILBOX, IDLE, np.int64), []

    def take_part(member: int) -> None:
        kernel(*arguments, mailboxes.ctypes.data, members, member)

    try:
        for member in range(1, members):
            helper = threading.Thread(target=take_part, args=[member], name="jaxcoco")
            helper.start()
            helpers.append(helper)
        take_part(0)
    finally:
        mailboxes[:] = DISMISSED
        for helper in helpers:
            helper.join()
