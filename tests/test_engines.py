"""The tuned engine against the plain one, and the choice between them."""

import pickle
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import budget, quietly

import jaxcoco as coco
from jaxcoco.engine import lanes
from jaxcoco.engine.packing import Packed

MATRIX = np.random.default_rng(0).normal(size=(70, 70)) / 8
LOSSES = {
    "sort and solve": lambda x, z: (
        jnp.sort(x * z)[-2:].sum() + jnp.linalg.solve(jnp.eye(5) + jnp.outer(z, z), x) @ x
    ),
    "gather": lambda x, z: (
        x[jnp.argmax(z)] - x[jnp.array([0, 0, 3])].sum() + jnp.take(z, z.argmin()) * x[1]
    ),
    "matrices": lambda x, z: jnp.sum((MATRIX @ jnp.tile(x * z, 14)) ** 2) + x @ jnp.outer(z, z) @ x,
    "loops": lambda x, z: (
        jax.lax.fori_loop(0, 3, lambda i, y: jnp.sin(y) * z[i], x).sum()
        + jax.lax.cond(z[0] > 0.5, lambda: jnp.cumsum(x)[3], lambda: x[0] ** 2)
    ),
    "captured table": lambda x, z: (
        jnp.asarray(MATRIX)[(z[0] * 60).astype(int), :5] @ x
        + jax.jit(lambda i: jnp.asarray(MATRIX.T)[i, 0])(z.argmax())
    ),
    "smooth": lambda x, z: jax.nn.logsumexp(x * z) + jax.nn.relu(x - z).sum() + jnp.var(x[::-2]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOSSES)
def test_the_tuned_path_agrees_with_rollout(name):
    def draw(key, t):
        left, right = jax.random.split(key)
        return jax.random.uniform(left, (5,)) + jax.random.normal(jax.random.fold_in(right, t)) / 10

    functions = LOSSES[name], lambda x, z: z @ x - 0.4, coco.Sampled(draw)
    problem = coco.Problem(*functions, coco.Simplex(5), 9, 3, 2, comparator=False)
    algorithm = coco.ScaleFree(rate=coco.Sweep([0.1, 8]))
    with jax.enable_x64(True):
        expected = [
            coco.rollout(problem, coco.ScaleFree(), rounds=40, seed=seed).loss for seed in range(3)
        ]
        result = quietly(problem, algorithm, rounds=40, seeds=3)
    assert result.attrs["engine"] == "lanes"
    assert_allclose(result["loss"].sel(rate=8, round=40), expected, rtol=1e-10)


def random_study(number):
    """A problem put together from these parts. Every part is in some study."""
    rng = np.random.default_rng(number)
    d, m = [3, 40, 150, 7, 300][number % 5], [1, 2, 9, 140][number % 4]
    A, W, table = (rng.normal(size=(rows, d)) / d**0.5 for rows in (m, 50, 30))
    streams = [
        coco.Sampled(lambda key, t: jax.random.normal(key, (d,)) / d**0.5),
        coco.Bootstrap(table),
        coco.Sampled(lambda key, t: jax.random.poisson(key, 2 + 10.0 * (t % 2), (d,)) / (9 * d)),
        coco.Adaptive(lambda key, t, x: jax.random.uniform(key, (d,)) / d + x / 2),
        coco.Replay(rng.normal(size=(70, d)) / d),
        coco.Sampled(lambda key, t: jax.random.dirichlet(key, jnp.linspace(0.5, 3, d))),
        coco.Sampled(
            lambda key, t: jnp.asarray(table)[jax.random.randint(key, (4,), 0, 30)].mean(0)
        ),
    ]
    losses = [
        lambda x, z: jnp.sum((x - z) ** 2),
        lambda x, z: jnp.sum((W @ x - z[0]) ** 2) + jnp.linalg.norm(x),
        lambda x, z: jax.nn.softplus(x @ z) + jnp.abs(x - z).max(),
        lambda x, z: jax.nn.logsumexp(jnp.einsum("kd,d,d->k", W, x, z)) - x[jnp.argmax(z)],
        lambda x, z: jnp.sort(x - z)[-2:].sum() + jnp.cumsum(x * z).var(),
        lambda x, z: jnp.sum(jnp.outer(x[:3], z) @ x) + x[jnp.argsort(z)[:2]].sum(),
    ]
    constraints = [
        lambda x, z: A @ x - z[0],
        lambda x, z: (A @ (x + z)) ** 2 - 0.01,
        lambda x, z: jnp.concatenate([(A * z) @ x, jnp.linalg.norm(x - z)[None]]) - 0.1,
    ]
    domains = [
        coco.Box(-np.ones(d), 1),
        coco.Simplex(d),
        coco.Ball(np.zeros(d), 1),
        coco.L1Ball(np.zeros(d), 1),
    ]
    rates = coco.Sweep([20, 50])
    algorithms = [
        coco.PrimalDual(gamma_scale=rates, delta=0.1),
        coco.ScaleFree(hard=True),
        coco.DriftPlusPenalty(),
        coco.ScaleFree(prior=rates),
        coco.SarkarSinha(),
    ]

    def pick(choices, shift=0):
        return choices[(number + shift) % len(choices)]

    parts = pick(losses), pick(constraints), pick(streams), pick(domains, number // 4)
    start = parts[-1].center
    problem = coco.Problem(
        *parts,
        9,
        9,
        9,
        comparator=start if number % 2 else False,
        setting=pick(["stochastic", "adversarial"], number // 2),
    )
    return problem, pick(algorithms, number // 5), pick([70, 1, 5], number // 3)


@pytest.mark.parametrize(
    "number", [n if n == 0 else pytest.param(n, marks=pytest.mark.slow) for n in range(12)]
)
def test_the_engines_agree_on_many_kinds_of_function(number):
    problem, algorithm, seeds = random_study(number)
    options = {"rounds": 45, "seeds": seeds, "dtype": "float64", "keep_decisions": True}
    scan, lanes = (
        quietly(problem, algorithm, engine=name, **options) for name in ("scan", "lanes")
    )
    assert (scan.attrs["engine"], lanes.attrs["engine"]) == ("scan", "lanes")
    assert not scan["failed_at"].any()
    xr.testing.assert_allclose(lanes, scan, rtol=1e-8, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-21, 1e21])
def test_the_largest_gradient_is_right_though_its_factors_squares_are_out_of_range(scale):
    rows = coco.Replay(MATRIX[:40] * scale)
    functions = lambda x, z: (z @ x) / scale, lambda x, z: x.sum() - 1
    problem = coco.Problem(*functions, rows, coco.Ball(np.zeros(70), 1), 9, 9, 99, comparator=False)
    result = quietly(problem, coco.ScaleFree(), rounds=40)
    assert not result["failed_at"].any()
    assert_allclose(result["max_loss_grad"], np.linalg.norm(MATRIX[:40], axis=1).max(), rtol=1e-6)


@pytest.mark.slow
def test_a_step_whose_square_overflows_still_lands_on_the_ball():
    rows = MATRIX[:40, :3]
    functions = lambda x, z: z @ x, lambda x, z: x.sum() - 9
    problem = coco.Problem(
        *functions, coco.Replay(rows), coco.Ball(np.zeros(3), 1), comparator=False
    )
    rule = coco.Lagrangian(optax.sgd(1e25), optax.set_to_zero())
    played = quietly(problem, rule, rounds=40, keep_decisions=True)["decision"][0, 1:]
    before = rows[played["round"].values - 2]
    assert_allclose(played, -before / np.linalg.norm(before, axis=1, keepdims=True), rtol=1e-5)


@pytest.mark.slow
def test_the_engines_agree_on_a_sweep_over_a_long_decision():
    problem = coco.catalog.knapsack(70).replace(comparator=False)
    rule = coco.PrimalDual(delta=0.1, gamma_scale=coco.Sweep([1, 10, 30, 100, 300]))
    options = {"rounds": 45, "seeds": 70, "dtype": "float64"}
    scan, lanes = (quietly(problem, rule, engine=name, **options) for name in ("scan", "lanes"))
    xr.testing.assert_allclose(lanes, scan, rtol=1e-8, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("record", [range(1, 141), [33, 139]])
def test_large_rows_that_come_a_few_at_a_time_are_all_kept(record):
    limits, prices = np.linspace(0, 1, 300), np.random.default_rng(0).random(140)
    functions = lambda x, z: -x[0], lambda x, z: z * x[0] - limits
    problem = coco.Problem(*functions, coco.Replay(prices), coco.Box([0], [1]), comparator=False)
    options = {"rounds": 140, "seeds": 40, "dtype": "float64", "keep_decisions": True}
    played = quietly(problem, coco.ScaleFree(), record=range(1, 141), **options)["decision"][0]
    result = quietly(problem, coco.ScaleFree(), record=record, **options)
    expected = np.cumsum(prices[:, None] * played.values - limits, axis=0)[result["round"] - 1]
    assert_allclose(result["violation"], np.tile(expected, (40, 1, 1)), rtol=1e-12, atol=1e-12)


def test_packing_keeps_every_leaf():
    rng = np.random.default_rng(0)
    tree = {"a": rng.random((4, 5, 2, 3)), "b": (rng.integers(9, size=(2, 3)), np.ones((0, 2, 3)))}
    tree["c"] = rng.random((1, 2, 3))
    packed = Packed.of(tree)
    assert len(packed.arrays) == 2
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(packed)).unpacked(), tree, strict=True)


def chosen(**options):
    return quietly(budget(), coco.ScaleFree(), rounds=3, **options)


def test_an_untested_jax_gets_the_plain_engine(monkeypatch):
    assert chosen().attrs["engine"] == "lanes"
    with monkeypatch.context() as patch:
        patch.setattr(jax, "__version_info__", (0, 99, 0))
        assert chosen().attrs["engine"] == "scan"
    monkeypatch.delattr(lanes, "native")
    monkeypatch.setitem(sys.modules, "jaxcoco.engine.lanes.native", None)
    assert chosen().attrs["engine"] == "scan"
    with pytest.raises(coco.InputError, match='engine must be "scan", "lanes" or None'):
        chosen(engine="gpu")


@pytest.mark.slow
def test_without_jit_the_users_own_function_is_called_in_every_round():
    calls = []
    problem = budget(loss=lambda x, a: calls.append(1) or -x, comparator=False)

    def run(rounds):
        calls.clear()
        with jax.disable_jit():
            return quietly(problem, coco.ScaleFree(), rounds=rounds), len(calls)

    run(1)  # a function that is new is traced once more, to see that it is pure
    (_, fewer), (result, more) = run(2), run(5)
    assert (result.attrs["engine"], more - fewer) == ("scan", 3)
    xr.testing.assert_allclose(result, quietly(problem, coco.ScaleFree(), rounds=5))
