"""Where tiles run: on this machine's cores and devices, or through the user's executor."""

import concurrent.futures as futures
import os
import pickle
import uuid
from typing import Any

import cloudpickle

from jaxcoco.engine import tiles
from jaxcoco.engine.fingerprint import Memo
from jaxcoco.engine.tiles import Plan, Position
from jaxcoco.engine.worker import Leg, Worker
from jaxcoco.errors import InputError


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Local:
    """A thread for each core or device, since one XLA call does not use several cores well."""

    seconds = 0.25

    def __init__(self, plan: Plan, pool: futures.ThreadPoolExecutor | None = None) -> None:
        self.worker, self.hardware = Worker(plan), tiles.hardware()
        threads = max(self.hardware.devices, 1 if self.hardware.accelerator else cores())
        self.pool, self.owns_pool = pool or futures.ThreadPoolExecutor(threads, "jaxcoco"), not pool
        self.slots = self.pool._max_workers

    def submit(self, position: Position) -> futures.Future:
        return self.pool.submit(self.worker.advance, position, self.seconds)

    def should_retry(self, position: Position, error: BaseException) -> bool:
        return False

    def close(self) -> None:
        if self.owns_pool:
            self.pool.shutdown(wait=False, cancel_futures=True)


class PlanNotHere(Exception):
    """A worker process was given a tile of a plan that it has not received."""


_received = Memo(2)


def _advance_remotely(token: str, payload: bytes | None, position: Position, seconds: float) -> Leg:
    def unpack() -> Worker:
        if payload is None:
            raise PlanNotHere
        return Worker(pickle.loads(payload))

    return _received.get(token, unpack).advance(position, seconds)


class Remote:
    """Any concurrent.futures Executor. Workers keep the plan, so it goes with a first task only."""

    seconds = 1.0

    def __init__(self, plan: Plan, executor: Any) -> None:
        self.executor, self.token, self.payload = (
            executor,
            uuid.uuid4().hex,
            cloudpickle.dumps(plan),
        )
        self.slots = getattr(executor, "_max_workers", None) or cores()
        self.hardware = executor.submit(tiles.hardware).result()
        self.first_tasks, self.bounced = self.slots, set[tiles.Tile]()

    def submit(self, position: Position) -> futures.Future:
        send = self.first_tasks > 0 or position.tile in self.bounced
        self.first_tasks -= 1
        self.bounced.discard(position.tile)
        return self.executor.submit(
            _advance_remotely, self.token, self.payload if send else None, position, self.seconds
        )

    def should_retry(self, position: Position, error: BaseException) -> bool:
        self.bounced.add(position.tile)
        return isinstance(error, PlanNotHere)

    def close(self) -> None:
        pass


class Dask:
    """A dask.distributed Client. The plan is scattered once, and again if every copy is lost."""

    seconds = 1.0
    retries = 3

    def __init__(self, plan: Plan, client: Any) -> None:
        self.client, self.executor = client, client.get_executor(pure=False)
        self.token, self.payload = uuid.uuid4().hex, cloudpickle.dumps(plan)
        self.hardware = self.executor.submit(tiles.hardware).result()  # also waits for a worker
        self.scattered: Any = None
        self.losses: dict[tiles.Tile, int] = {}

    @property
    def slots(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def submit(self, position: Position) -> futures.Future:
        if self.scattered is None or self.scattered.status != "finished":
            self.client.wait_for_workers(1)
            (self.scattered,) = self.client.scatter([self.payload], hash=False)
        return self.executor.submit(
            _advance_remotely, self.token, self.scattered, position, self.seconds
        )

    def should_retry(self, position: Position, error: BaseException) -> bool:
        self.losses[position.tile] = self.losses.get(position.tile, 0) + 1
        return (
            isinstance(error, futures.CancelledError) and self.losses[position.tile] <= self.retries
        )

    def close(self) -> None:
        self.executor.shutdown(wait=False)


def check(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            "executor must be a dask.distributed Client or a concurrent.futures Executor, not "
            f"{executor!r:.80}"
        )
    context = getattr(executor, "_mp_context", None)
    if context and context.get_start_method() == "fork":
        raise InputError(
            "JAX hangs in a forked process: build the pool as "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))'
        )


def venue(plan: Plan, executor: Any) -> Local | Remote | Dask:
    if executor is None or type(executor) is futures.ThreadPoolExecutor:
        return Local(plan, executor)
    return Dask(plan, executor) if hasattr(executor, "scatter") else Remote(plan, executor)
