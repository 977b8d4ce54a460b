"""What a step can ask for beyond its gradients: the round's functions, a key, a proximal step."""

import functools
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import Place, budget, compilations, quadratic, quietly, random_rows

import jaxcoco as coco
from jaxcoco.algorithms import proximal

CONSTANTS = {"loss_lipschitz": 1, "constraint_lipschitz": 1, "constraint_bound": 1}


class Asker(coco.Algorithm):
    """Reports g at one point and f at another, after rebuilding its feedback."""

    def init(self, x, context):
        return Place(x)

    def step(self, state, feedback, context):
        t, _, _, g, _ = feedback
        feedback = feedback._replace(t=t + 1)
        loss = feedback.loss_at(state.x * 0) + 0 * g
        return state, coco.Duals(feedback.positive_part().constraint_at(state.x * 2), loss)


class Gambler(Asker):
    def step(self, state, feedback, context):
        draw = jax.random.uniform(feedback.key, (1,), "float32").astype(feedback.t.dtype)
        return state, coco.Duals(draw, feedback.constraint)


@pytest.mark.parametrize("engine", ["lanes", pytest.param("scan", marks=pytest.mark.slow)])
def test_the_rounds_functions_at_other_points(engine):
    rows = random_rows(0, rounds=20)
    options = {"rounds": 20, "record": range(1, 21), "engine": engine}
    run = quietly(quadratic(rows), Asker(), **options).isel(seed=0)
    assert_allclose(run["queue"], np.maximum(rows["normal"].sum(2) - rows["limit"], 0), atol=1e-6)
    assert_allclose(run["multiplier"][:, 0], (rows["target"] ** 2).sum(1) / 2, rtol=1e-6)


def test_a_steps_key_is_its_own_and_the_same_in_every_way_of_running(tmp_path):
    options = {"rounds": 500, "seeds": 4, "key": 7, "record": range(1, 501)}
    result = quietly(budget(), Gambler(), **options)
    own, data = result["queue"].values, result["multiplier"].values
    assert np.unique(own).size > 0.99 * own.size
    assert stats.kstest(own.ravel(), "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(own.ravel(), data.ravel())[0, 1]) < 0.08
    assert coco.rollout(budget(), Gambler(), rounds=9, seed=3, key=7).queue == own[3, 8]

    (learner := coco.Learner(budget(), Gambler(), key=7)).observe(1.0)
    learner.save("learner.npz")
    (learner := coco.Learner.load("learner.npz", budget(), Gambler())).observe(1.0)
    assert learner.queue == own[0, 1]
    optimiser = coco.as_optax(Gambler(), coco.Box(0, 1), key=7, **CONSTANTS)
    _, state = optimiser.update(0.0, optimiser.init(0.5), 0.5, constraint=0.0, constraint_grad=0.0)
    assert state.duals.queue == own[0, 0]


def test_a_rule_that_needs_functions_is_refused_where_there_are_none():
    for rule in (coco.Recoo(), coco.Guarded(coco.Mosp(0.1, 0.1))):
        with pytest.raises(coco.InputError, match=r"(Recoo|Mosp) asks for the round's functions"):
            coco.as_optax(rule, coco.Box(0, 1), **CONSTANTS)
    optimiser = coco.as_optax(Asker(), coco.Box(0, 1), **CONSTANTS)
    with pytest.raises(coco.InputError, match="round's loss, but as_optax has only"):
        optimiser.update(0.0, optimiser.init(0.5), 0.5, constraint=0.0, constraint_grad=0.0)

    class Rescaled(Asker):
        def step(self, state, feedback, context):
            return super().step(state, feedback._replace(loss=2 * feedback.loss), context)

    with pytest.raises(coco.InputError, match=r"Rescaled\.step.* round's loss"):
        coco.simulate(budget(), Rescaled(), rounds=2)


A = np.random.default_rng(0).normal(size=(6, 5))
SHAPES = {
    "six planes": (lambda y: A @ y - 0.1, lambda y: A @ y - 0.1),
    "ball": (lambda y: y @ y - 0.1, lambda y: cp.sum_squares(y) - 0.1),
    "ellipse and plane": (
        lambda y: jnp.stack([jnp.sum((A @ y) ** 2) / 6 - 0.05, y[0] + y[1]]),
        lambda y: cp.hstack([cp.sum_squares(A @ y) / 6 - 0.05, y[0] + y[1]]),
    ),
    "norm": (lambda y: jnp.linalg.norm(y) - 0.2, lambda y: cp.norm(y) - 0.2),
    "cube": (lambda y: jnp.abs(y).max() - 0.1, lambda y: cp.norm(y, "inf") - 0.1),
    "diamond": (lambda y: jnp.abs(y).sum() - 0.3, lambda y: cp.norm(y, 1) - 0.3),
}
DOMAINS = {
    "box": (coco.Box(np.full(5, -0.3), 0.5), lambda y: [y >= -0.3, y <= 0.5]),
    "ball": (coco.Ball(np.zeros(5), 0.6), lambda y: [cp.norm(y) <= 0.6]),
    "simplex": (coco.Simplex(5), lambda y: [y >= 0, cp.sum(y) == 1]),
}
QUICK = {("ball", "box", True), ("cube", "ball", False)}


@pytest.mark.parametrize(
    ("shape", "domain", "rectified"),
    [
        pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow)
        for case in [(s, d, r) for s in SHAPES for d in DOMAINS for r in (False, True)]
    ],
)
def test_proximal_steps_match_cvxpy(shape, domain, rectified):
    (g, same), (inside, walls), rng = SHAPES[shape], DOMAINS[domain], np.random.default_rng(1)
    own = functools.partial(coco.proximal_step, domain=inside, rectified=rectified)
    step = jax.jit(lambda x, slope, weight, alpha: own(x, slope, g, weight, alpha))
    for weight, alpha, spread in [(0.5, 1.0, 0), (3.0, 10.0, 0.1), (20.0, 2.0, 0.1)]:
        with jax.enable_x64(True):
            x, slope = np.asarray(inside.project(spread * rng.normal(size=5))), rng.normal(size=5)
            found = np.asarray(step(x, slope, weight, alpha))
        y = cp.Variable(5)
        penalty = cp.sum(cp.pos(same(y)) if rectified else same(y))
        goal = cp.Minimize(slope @ y + weight * penalty + alpha * cp.sum_squares(y - x))
        cp.Problem(goal, walls(y)).solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        assert_allclose(found, y.value, atol=2e-5)


@pytest.mark.parametrize("curved", [0, 1])
def test_a_smooth_proximal_step_needs_no_planes_and_is_right_to_rounding(curved, monkeypatch):
    monkeypatch.setattr(proximal, "solved_by_planes", lambda step, *_: (step.origin * np.nan, 0.0))
    x, slope, weight, alpha = A[0], A[1], np.linspace(0, 1, 6), 4

    def g(y):
        return A @ y + curved * (A @ y) ** 2

    found = coco.proximal_step(x, slope, g, weight, alpha, coco.Ball(np.zeros(5), 99))
    hessian = 2 * alpha * np.eye(5) + 2 * curved * A.T * weight @ A
    assert_allclose(found, np.linalg.solve(hessian, 2 * alpha * x - slope - weight @ A), atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1e2, 1e3, 1e4])
def test_a_stiff_proximal_step_settles(weight):
    rng = np.random.default_rng(0)
    rows, (x, slope) = rng.normal(size=(30, 20)), rng.normal(size=(2, 20))
    with jax.enable_x64(True):
        step = x, slope, lambda y: jnp.mean((rows @ y - 1) ** 2), weight, 1
        found, error = coco.proximal_step(*step, coco.Ball(np.zeros(20), 99), return_error=True)
    hessian = 2 * np.eye(20) + weight / 15 * rows.T @ rows
    expected = np.linalg.solve(hessian, 2 * x - slope + weight / 15 * rows.sum(0))
    assert_allclose(found, expected, atol=1e-5)
    assert float(error) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("passes", [1, 3, 10, 30])
def test_a_proximal_step_that_stops_short_bounds_its_error(passes):
    x, slope = A[0], A[1]
    with jax.enable_x64(True):
        step = x, slope, lambda y: jnp.abs(A @ y), 3, 1, coco.Ball(np.zeros(5), 99)
        found, error = coco.proximal_step(*step, passes=passes, return_error=True)
    y = cp.Variable(5)
    cp.Problem(cp.Minimize(slope @ y + 3 * cp.norm1(A @ y) + cp.sum_squares(y - x))).solve()
    assert 1e-4 < np.linalg.norm(np.asarray(found) - y.value) <= float(error)


def many_faces(joined):
    rows = 10 * np.random.default_rng(0).normal(size=(60, 20))
    return coco.Problem(
        loss=lambda x, z: -z @ x,
        constraint=lambda x, z: joined(rows @ x) - 1,
        stream=coco.Sampled(lambda key, t: jax.random.uniform(key, (20,))),
        domain=coco.Box(-np.ones(20), 1),
        comparator=False,
    )


@pytest.mark.slow
@pytest.mark.parametrize("rule", [coco.Mosp(1, 1), coco.Guarded(coco.Mosp(1, 1))])
def test_steps_that_do_not_settle_are_noted_and_the_advice_helps(rule):
    assert "did not settle" in quietly(many_faces(jnp.max), rule, rounds=5).attrs["notes"]
    assert "did not settle" not in quietly(many_faces(jnp.ravel), rule, rounds=5).attrs["notes"]


@pytest.mark.slow
@pytest.mark.parametrize(("joined", "count"), [(jnp.max, 1), (jnp.ravel, 0)])
def test_a_learner_warns_once_of_steps_that_do_not_settle(joined, count, recwarn):
    learner = coco.Learner(many_faces(joined), coco.Mosp(1, 1))
    warnings.simplefilter("always")
    for z in np.random.default_rng(1).uniform(size=(8, 20)):
        learner.observe(z)
    assert [each.filename for each in recwarn if "settle" in str(each.message)] == [
        __file__
    ] * count


def test_a_rule_with_a_proximal_step_is_compiled_once():
    quietly(budget(), coco.Mosp(), rounds=5)
    with compilations() as names:
        quietly(budget(), coco.Mosp(), rounds=5)
    assert not names


@pytest.mark.slow
def test_growth_agrees_with_the_papers_rates():
    problem = coco.Problem(
        loss=lambda x, z: -(1 + z[0]) * x[0] - z[1] * x[1],
        constraint=lambda x, z: x @ x - 0.25,
        stream=coco.Sampled(lambda key, t: jax.random.uniform(key, (2,), minval=-1)),
        domain=coco.Ball(np.zeros(2), 1),
        comparator="hindsight",
    )
    rates = {
        "Mahdavi": {"regret": 1 / 2, "violation": 3 / 4},
        "Jenatton": {"regret": 1 / 2, "violation": 3 / 4},
        "YuanLamperski": {"regret": 1 / 2, "squared": 1 / 2},
        "YuNeely": {"regret": 1 / 2, "violation": 0},
        "Recoo": {"regret": 1 / 2},
    }
    rules = {name: getattr(coco, name)() for name in rates}
    metrics = {"squared": lambda x, z: jnp.maximum(x @ x - 0.25, 0) ** 2}
    horizons = coco.Sweep([4000, 16_000, 64_000])
    assert_rates(
        result := quietly(problem, rules, rounds=horizons, seeds=8, metrics=metrics), rates
    )
    # Recoo meets a fixed constraint in every round, to float32's rounding.
    assert result["hard_violation"].sel(algorithm="Recoo").max() < 64_000 * 2**-24


def assert_rates(result, rates):
    """A total that is not positive at the longest horizon is within any bound."""
    table = coco.summarize(result).groupby(["algorithm", "metric"]).last()
    for name, own in rates.items():
        for metric, rate in own.items():
            row = table.loc[name, metric]
            assert row["mean"] <= 0 or row["horizon_exponent"] <= rate + 0.05, (name, metric)


@pytest.mark.slow
def test_growth_with_a_moving_optimum_agrees_with_the_papers_rates():
    def phase(key, t):  # it moves by about T^⅓ in all
        return jnp.round(4 * t ** (1 / 3)) / 4

    problem = coco.Problem(
        loss=lambda x, z: jnp.sum((x - 0.8 * jnp.array([jnp.cos(z), jnp.sin(z)])) ** 2),
        constraint=lambda x, z: x @ x - 0.5 - 0.3 * jnp.sin(z),
        stream=coco.Sampled(phase),
        domain=coco.Ball(np.zeros(2), 1),
        comparator="dynamic",
        setting="adversarial",
    )
    rules = {"Mosp": coco.Mosp(), "Recoo": coco.Recoo()}
    result = quietly(problem, rules, rounds=coco.Sweep([2000, 8000, 32_000]))
    rates = {"Mosp": {"regret": 2 / 3, "violation": 2 / 3}, "Recoo": {"hard_violation": 3 / 4}}
    assert_rates(result, rates)
