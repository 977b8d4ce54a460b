"""Spare cores that help with one tile's large sums."""

import ctypes
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import quietly

import jaxcoco as coco
from jaxcoco._common import cpus
from jaxcoco.engine import schedule
from jaxcoco.engine.lanes import dealing, native, prefetching, team


def with_a_large_matrix(m, d):
    """Its sums read the state, numbers of the round and a loop's counter, and start on a kink."""
    A = np.random.default_rng(0).normal(size=(m, d)) / d**0.5

    def loss(x, z):
        scaled = jax.lax.map(lambda c: jnp.abs(A * c - x).max(1).mean(), z[:2])
        return jnp.sum((x - z) ** 2) + scaled.sum() + jnp.linalg.norm(x)

    stream = coco.Sampled(lambda key, t: jax.random.normal(key, (d,)))
    functions = loss, lambda x, z: A @ (x * z) - 0.01
    return coco.Problem(*functions, stream, coco.Box(-np.ones(d), 1), 9, 9, 9, comparator=False)


@pytest.fixture
def teams(monkeypatch):
    """The size of the team of each call of a kernel."""
    sizes = []

    def counted(kernel, arguments, members):
        sizes.append(members)
        team.call_as_team(kernel, arguments, members)

    monkeypatch.setattr(native, "call_as_team", counted)
    return sizes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("m", "d", "seeds", "rates"),
    [(61, 707, 1, [8]), (400, 510, 2, [8]), (200, 150, 1, [1, 8]), (130, 90, 20, [8])],
)
def test_the_numbers_are_the_same_on_any_number_of_cores(m, d, seeds, rates, teams, monkeypatch):
    monkeypatch.setattr(team, "SHARE", 2**12)
    monkeypatch.setattr(dealing, "UNCACHED", 2**16)
    monkeypatch.setattr(prefetching, "OUT_OF_CACHE", 2**16)
    problem, algorithm = with_a_large_matrix(m, d), coco.ScaleFree(rate=coco.Sweep(rates))

    def study(cores, **options):
        monkeypatch.setattr(schedule, "cores", lambda: cores)
        teams.clear()
        return quietly(problem, algorithm, rounds=40, seeds=seeds, dtype="float64", **options)

    alone = study(1)
    assert set(teams) == {1}
    xr.testing.assert_allclose(alone, study(1, engine="scan"), rtol=1e-8, atol=1e-10)
    for cores in 4, 7:
        xr.testing.assert_identical(study(cores), alone)
        assert 1 < max(teams) <= cores
    with ThreadPoolExecutor(1) as pool:
        xr.testing.assert_identical(study(7, executor=pool), alone)
    assert set(teams) == {1}


def test_a_small_problem_gets_no_helpers(teams, monkeypatch):
    monkeypatch.setattr(schedule, "cores", lambda: 8)
    quietly(coco.catalog.knapsack(), coco.PrimalDual(), rounds=10)
    assert set(teams) == {1}


def test_an_interrupt_leaves_no_helper_behind():
    def kernel(mailboxes, members, member):
        if not member:
            raise KeyboardInterrupt
        helpers.append(threading.current_thread())
        own = ctypes.c_int64.from_address(mailboxes + 8 * team.MAILBOX * member)
        while own.value != team.DISMISSED:
            time.sleep(0.001)

    helpers = []
    with pytest.raises(KeyboardInterrupt):
        team.call_as_team(kernel, (), 3)
    assert [helper.is_alive() for helper in helpers] == [False, False]


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "9000000 100000\n"}, 64),
        ({"cpu.max": "max 100000\n", "job/cpu.max": "500000 100000\n"}, 5),
        ({"job/step/cpu.max": "200000 100000\n", "job/cpu.max": "500000 100000\n"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "5000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
    ],
)
def test_a_containers_quota_limits_the_cores(files, expected, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "membership").write_text("0::/job/step\n")
    monkeypatch.setattr(cpus, "MEMBERSHIP", tmp_path / "membership")
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cpus, "CGROUP", tmp_path)
    monkeypatch.setattr(cpus.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert cpus.cores() == expected
