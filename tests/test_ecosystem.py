"""optax, live use, gradients through a run, and tuning."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import budget, quadratic, quietly, random_rows

import jaxcoco as coco

ROWS = random_rows(0, 60)
CONSTANTS = {"loss_lipschitz": 2, "constraint_lipschitz": 2, "constraint_bound": 4}


def row(t):
    return {name: values[t] for name, values in ROWS.items()}


def nested():
    flat = quadratic(ROWS)

    def join(x):
        return jnp.concatenate([x["layer"]["w"].ravel(), x["shift"][None]])

    return flat.replace(
        loss=lambda x, z: flat.loss(join(x), z),
        constraint=lambda x, z: flat.constraint(join(x), z),
        domain=coco.Box(0, 1),
        start={"layer": {"w": np.full((3, 1), 0.5)}, "shift": 0.5},
    )


@pytest.mark.parametrize(
    "algorithm",
    [coco.PrimalDual(delta=0.1), coco.ScaleFree(), coco.DriftPlusPenalty()],
    ids=lambda a: type(a).__name__,
)
def test_optax_makes_the_moves_of_simulate(algorithm):
    problem = nested()
    optimiser = optax.chain(
        optax.clip_by_global_norm(99),
        coco.as_optax(algorithm, coco.Box(0, 1), **CONSTANTS, horizon=60),
    )

    @jax.jit
    def step(x, state, z):
        g, dg = problem.constraint(x, z), jax.jacrev(problem.constraint)(x, z)
        updates, state = optimiser.update(
            jax.grad(problem.loss)(x, z), state, x, constraint=g, constraint_grad=dg
        )
        return optax.apply_updates(x, updates), state

    result = quietly(problem, algorithm, rounds=60, record=range(1, 61), keep_decisions=True).sel(
        seed=0
    )
    x = jax.tree.map(jnp.asarray, problem.start)
    state = optimiser.init(x)
    for t, expected in enumerate(result["decision"].values):
        chex.assert_trees_all_close(x, problem.unflatten(expected), atol=1e-5)
        x, state = step(x, state, row(t))
    assert_allclose(state[1].duals.queue, result["queue"].sel(round=60), atol=1e-4)


def test_optax_mistakes():
    with pytest.raises(coco.InputError, match="pass horizon="):
        coco.as_optax(coco.SinhaVaze(), coco.Box(0, 1), **CONSTANTS)
    optimiser, x = coco.as_optax(coco.ScaleFree(), coco.Box(0, 1), **CONSTANTS), jnp.zeros(3)
    with pytest.raises(coco.InputError, match="needs params"):
        optimiser.update(x, optimiser.init(x), constraint=0.0, constraint_grad=x)
    with pytest.raises(coco.InputError, match=r"shape \(3,\), not \(2, 3\)"):
        optimiser.update(x, optimiser.init(x), x, constraint=jnp.zeros(2), constraint_grad=x)


@pytest.mark.parametrize(
    ("algorithm", "dtype"),
    [
        (coco.PrimalDual(delta=0.1), "float64"),
        (coco.Lagrangian(optax.adam(0.05), optax.sgd(0.1)), "float32"),
    ],
)
@pytest.mark.slow
def test_a_live_learner_follows_simulate_and_restores_exactly(algorithm, dtype):
    problem = nested().replace(stream=None)
    unbroken, resumed = (coco.Learner(problem, algorithm, dtype=dtype) for _ in range(2))
    for t in range(60):
        if t in (0, 25):
            resumed.save("learner.npz")
            resumed = coco.Learner.load("learner.npz", problem, algorithm)
        chex.assert_trees_all_equal(unbroken.observe(row(t)), resumed.observe(row(t)))
    last = quietly(nested(), algorithm, rounds=60, dtype=dtype).sel(seed=0, round=60)
    for name in ("loss", "violation", "hard_violation", "queue", "multiplier"):
        assert_array_equal(getattr(resumed, name), getattr(unbroken, name))
        assert_allclose(
            getattr(resumed, name), last[name], rtol=1e-10 if dtype == "float64" else 1e-4
        )
    with pytest.raises(coco.InputError, match="another algorithm"):
        coco.Learner.load("learner.npz", problem, coco.PrimalDual(delta=0.2))
    with pytest.raises(coco.InputError, match="constraint_bound = 4, not 5"):
        coco.Learner.load("learner.npz", problem.replace(constraint_bound=5), algorithm)


def test_a_round_that_is_not_finite_changes_nothing():
    problem = budget(loss=lambda x, a: -x * jnp.log(a), loss_lipschitz=None)
    clean, tested = (coco.Learner(problem, coco.ScaleFree()) for _ in range(2))
    for a in (0.3, 0.9):
        for bad in (np.nan, np.inf, 1e300, -1.0):
            with pytest.raises(coco.InputError, match=f"round {clean.round + 1} was refused"):
                tested.observe(bad)
        assert clean.observe(a) == tested.observe(a)
    assert (tested.round, tested.loss, tested.queue) == (2, clean.loss, clean.queue)


def outcome(numbers, build, rounds=150, **changes):
    cap, number = numbers
    problem = coco.catalog.strongly_convex().replace(
        constraint=lambda x, z, cap: z[1] @ x - cap, params=cap, expected_constraint=None, **changes
    )
    run = coco.rollout(problem, build(number), rounds=rounds)
    return jnp.stack([run.loss, run.violation])


@pytest.mark.parametrize(
    ("build", "changes"),
    [
        (lambda rate: coco.ScaleFree(rate=rate), {"constraint_bound": None}),
        (lambda delta: coco.PrimalDual(delta=delta, mu=3 * delta, gamma_scale=90), {}),
        (
            lambda prior: coco.ScaleFree(prior=prior),
            {"domain": coco.Simplex(2), "comparator": None},
        ),
        (lambda prior: coco.ScaleFree(prior=prior), {"domain": coco.Ball([0, 0], 0.7)}),
    ],
)
@pytest.mark.slow
def test_gradients_match_finite_differences(build, changes):
    with jax.enable_x64(True):
        point, fn = (
            np.array([0.4, 0.3]),
            jax.jit(lambda numbers: outcome(numbers, build, **changes)),
        )
        differences = [(fn(point + step) - fn(point - step)) / 2e-7 for step in 1e-7 * np.eye(2)]
        assert np.abs(differences).min() > 1e-5
        assert_allclose(jax.jacrev(fn)(point), np.transpose(differences), rtol=1e-4)


@pytest.mark.slow
def test_a_gradient_through_a_captured_value_and_a_kink():
    @jax.jit
    def loss(weight):
        def f(x, z):
            return jnp.sum((x - z) ** 2) + weight * jnp.linalg.norm(x)

        problem = coco.Problem(
            f, lambda x, z: x[0] - 1, budget().stream, coco.Ball([0, 0], 2), 9, 1, 3
        )
        return jax.vmap(
            lambda key: coco.rollout(problem, coco.PrimalDual(), rounds=5, key=key).loss
        )(jnp.arange(2)).sum()

    with jax.enable_x64(True):
        assert_allclose(
            jax.grad(loss)(0.3), (loss(0.3 + 1e-6) - loss(0.3 - 1e-6)) / 2e-6, rtol=1e-5
        )


@pytest.mark.slow
def test_the_backward_pass_needs_far_less_than_linear_memory():
    def memory(rounds):
        gradient = jax.jit(
            jax.grad(lambda n: outcome(n, lambda rate: coco.ScaleFree(rate=rate), rounds)[0])
        )
        return gradient.lower(np.array([0.4, 0.3])).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**6) < 11 * memory(10**4)


def test_tune_picks_the_least_loss_within_the_budget():
    algorithm = coco.ScaleFree(rate=coco.Sweep([0.05, 0.5, 8]), prior=coco.Sweep([1, 8]))
    tuned = coco.tune(budget(), algorithm, budget=120, rounds=2000, seeds=16)
    last = quietly(budget(), algorithm, rounds=2000, seeds=16).sel(round=2000).mean("seed")
    assert last["violation"].max() > 120
    best = last["loss"].where(last["violation"] <= 120).argmin(...)
    assert (tuned.algorithm.rate, tuned.algorithm.prior) == (
        last["rate"][best["rate"]],
        last["prior"][best["prior"]],
    )
    assert tuned.result.attrs["key"] != 0
    assert 0 < abs(tuned.result["loss"].sel(round=2000).mean() / last["loss"][best] - 1) < 0.02
    with pytest.warns(coco.CocoWarning, match="no candidate meets the budget of -1000"):
        assert coco.tune(budget(), algorithm, budget=-1000, rounds=2000, seeds=16).algorithm is None


@pytest.mark.slow
@pytest.mark.parametrize("most", [[np.inf, 15], [[1000], [15]], (1000, 15)])
def test_tune_holds_each_constraint_to_its_own_budget(most):
    problem = budget().replace(
        constraint=lambda x, a: jnp.stack([0 * x + 0.2, a * x - 0.25]),
        expected_constraint=None,
        comparator=False,
    )
    rule = coco.ScaleFree(prior=coco.Sweep([0.01, 8, 1e4]))
    last = quietly(problem, rule, rounds=100, seeds=8)["violation"].sel(round=100).mean("seed")
    with pytest.warns(coco.CocoWarning, match="mean excess of constraint 0"):
        tuned = coco.tune(problem, lambda horizon: rule, budget=most, rounds=100, seeds=8)
    assert tuned.candidates["meets_budget"].tolist() == (last[:, 1] <= 15).values.tolist()
    assert (last[:, 0] > 15).all()
    assert tuned.algorithm is not None


@pytest.mark.parametrize("most", [np.nan, {"spend": 1}])
def test_tune_refuses_a_budget_that_is_no_number(most):
    with pytest.raises(coco.InputError, match="budget must be a number, or one for each"):
        coco.tune(budget(), coco.ScaleFree(), budget=most, rounds=10)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("rule", [coco.Mosp, coco.YuNeely])
def test_a_derivative_through_a_proximal_step_is_refused(rule, derivative):
    with pytest.raises(coco.InputError, match=r"proximal step.*cannot be differentiated"):
        derivative(lambda step: coco.rollout(budget(), rule(step, 2.0), rounds=30).loss)(0.1)


@pytest.mark.parametrize("use", [lambda x, cap: x - cap, lambda x, cap: jnp.minimum(x, cap)])
def test_a_captured_sweep_is_sent_to_params(use):
    cap = coco.Sweep([0.2, 0.4])
    with pytest.raises(coco.InputError, match="put it in the Problem's params"):
        quietly(budget().replace(constraint=lambda x, a: use(x, cap)), coco.ScaleFree(), rounds=5)
