import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from support import budget, quadratic, quietly, random_rows, solved

import jaxcoco as coco
from jaxcoco import draws
from jaxcoco.checks import tracing
from jaxcoco.comparator import best_point, cuts, local_solvers, oracles, solver

NOTHING = coco.Sampled(lambda key, t: 0.0)


def optimum(objective, constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


LOSSES = {  # of the residuals r and the decision x, in JAX and in CVXPY
    "logistic": (lambda r, x: jax.nn.softplus(r), lambda r, x: cp.mean(cp.logistic(r))),
    "absolute": (lambda r, x: jnp.abs(r), lambda r, x: cp.mean(cp.abs(r))),
    "hinge and norm": (
        lambda r, x: jnp.maximum(r, 0) + jnp.linalg.norm(x) / 10,
        lambda r, x: cp.mean(cp.pos(r)) + cp.norm(x) / 10,
    ),
    "lasso": (
        lambda r, x: r**2 + jnp.abs(x).sum() / 5,
        lambda r, x: cp.mean(r**2) + cp.norm1(x) / 5,
    ),
}
DOMAINS = {
    "box": lambda d, x: (coco.Box(-np.ones(d), 1), [cp.abs(x) <= 1]),
    "ball": lambda d, x: (coco.Ball(np.zeros(d), 0.7), [cp.norm(x) <= 0.7]),
    "l1": lambda d, x: (coco.L1Ball(np.zeros(d), 1), [cp.norm1(x) <= 1]),
    "simplex": lambda d, x: (coco.Simplex(d), [x >= 0, cp.sum(x) == 1]),
    "own": lambda d, x: (
        coco.CustomDomain(coco.Ball(0, 0.5).project, 1, np.zeros(d)),
        [cp.norm(x) <= 0.5],
    ),
}


@pytest.mark.parametrize(
    ("loss", "domain", "d"),
    [
        ("logistic", "ball", 50),
        ("logistic", "simplex", 20),
        ("logistic", "own", 10),
        ("logistic", "box", 200),
        ("absolute", "box", 50),
        ("absolute", "l1", 15),
        ("hinge and norm", "ball", 30),
        ("hinge and norm", "simplex", 50),
        ("lasso", "box", 50),
        ("lasso", "l1", 5),
    ],
)
@pytest.mark.slow
def test_against_cvxpy(loss, domain, d):
    rng, x = np.random.default_rng(d), cp.Variable(d)
    n = 4 * d + 40
    A, b, C = rng.normal(size=(n, d)), rng.normal(1, 1, n), rng.normal(0.2, 1, (n, d))
    (in_jax, in_cvxpy), (domain, inside) = LOSSES[loss], DOMAINS[domain](d, x)
    kink = (jnp.square, cp.square) if loss == "logistic" else (jnp.abs, cp.abs)
    problem = coco.Problem(
        lambda x, z: in_jax(z[0] @ x + z[1], x),
        lambda x, z: jnp.stack([kink[0](z[2] @ x) - 0.45, z[2] @ x - 0.19]),
        coco.Bootstrap((A, b, C)),
        domain,
    )
    objective, limits = (
        in_cvxpy(A @ x + b, x),
        [cp.mean(kink[1](C @ x)) <= 0.45, cp.mean(C @ x) <= 0.19],
    )
    best, found = optimum(objective, limits + inside), solved(problem)
    x.value = found.x
    assert found.status == "optimal"
    assert objective.value == pytest.approx(best, rel=1e-5)
    assert max(np.max(limit.violation()) for limit in limits + inside) < 1e-6
    assert found.residual == pytest.approx(max(limit.expr.value for limit in limits), abs=1e-12)


def in_hindsight(rows):
    x = cp.Variable(rows["target"].shape[1])
    limits = [rows["normal"].reshape(-1, x.size) @ x <= rows["limit"].ravel(), x >= 0, x <= 1]
    return optimum(cp.sum_squares(rows["target"] - x[None]) / 2, limits)


@pytest.mark.parametrize("d", [3, 50])
def test_every_round_against_cvxpy(d):
    rows = random_rows(0, 700, d)
    rows["limit"] += d / 8
    found = solved(quadratic(rows, setting="adversarial", comparator=None), rounds=600)
    used = {name: values[:600] for name, values in rows.items()}
    assert 0.5 * ((found.x - used["target"]) ** 2).sum() == pytest.approx(
        in_hindsight(used), rel=1e-5
    )
    assert found.residual == pytest.approx(
        (used["normal"] @ found.x - used["limit"]).max(), abs=1e-12
    )
    assert found.residual < 1e-6


@pytest.mark.parametrize("reacts", [False, True])
@pytest.mark.slow
def test_runs_that_differ_get_their_own_comparator(reacts):
    def draw(key, t, x):
        u = jax.random.uniform(key, (5,))
        return {
            "target": u[:2],
            "normal": (u[2:4] + reacts * x if reacts else u[2:4])[None],
            "limit": 0.3 + u[4:],
        }

    problem = quadratic(
        random_rows(0, d=2), stream=coco.Adaptive(draw), setting="adversarial", comparator=None
    )
    algorithms = {"ours": coco.ScaleFree(hard=True), "rival": coco.SarkarSinha()}
    options = {"rounds": 80, "seeds": 2, "dtype": "float64"}
    result = quietly(problem, algorithms, record=[10], **options)
    assert result["comparator"].dims == ("algorithm",) * reacts + ("seed", "coordinate")
    paths = quietly(problem, algorithms, record=range(1, 81), keep_decisions=True, **options)[
        "decision"
    ]
    for name in algorithms:
        for seed in range(2):
            with jax.enable_x64(True):
                keys = jax.vmap(lambda t, seed=seed: draws.round_key(np.zeros(2, "u4"), seed, t))(
                    np.arange(1, 81)
                )
                rows = jax.device_get(
                    jax.vmap(draw)(keys, keys, paths.sel(algorithm=name, seed=seed).values)
                )
            run = result.sel(algorithm=name, seed=seed, round=80)
            assert float(run["loss"] - run["regret"]) == pytest.approx(in_hindsight(rows), rel=1e-5)


def test_a_single_feasible_point():
    def constraint(x, z):
        return jnp.stack([x.sum() - 1, 0.5 - jnp.sqrt(x[0] * x[1])])

    for start in (None, [0.9, 0.05]):
        found = solved(
            coco.Problem(lambda x, z: x[0], constraint, NOTHING, coco.Box([0, 0], 1), start=start)
        )
        assert_allclose(found.x, [0.5, 0.5], atol=1e-5)


def test_a_badly_scaled_linear_program():
    A, b = np.array([[0.8, 0], [0.4, 0.3], [0.5, 2]]), np.array([50, 105, 85])
    found = solved(
        coco.Problem(
            lambda x, z: x[0] + x[1] / 4, lambda x, z: b - A @ x, NOTHING, coco.Box([0, 0], 500)
        )
    )
    assert_allclose(found.x, [62.5, 800 / 3], rtol=1e-7)


@pytest.mark.parametrize(
    "name", ["knapsack", "scalar-budget", "slater-margin", "no-multiplier", "strongly-convex"]
)
@pytest.mark.slow
def test_the_catalogue_comparators_and_expectations_are_right(name):
    problem = coco.catalog.PROBLEMS[name]()
    exact = best_point.given_point(problem)
    sampled = solved(problem.replace(comparator=None, expected_constraint=None))
    known = solved(problem.replace(comparator=None))
    measure = np.mean if name == "knapsack" else np.asarray  # its optimum is a whole face
    assert_allclose(measure(known.x), measure(exact), atol=2e-3)
    assert_allclose(measure(sampled.x), measure(exact), atol=0.03)


def test_a_sample_average_that_misses_by_noise_is_relaxed():
    statuses = []
    for sign in (1, -1):  # one of the two averages is above 0
        problem = budget(
            constraint=lambda x, a, s: (x - 0.3) ** 2 + s * (a - 0.5),
            params=float(sign),
            comparator=None,
            expected_constraint=None,
        )
        result = quietly(problem, coco.ScaleFree(), rounds=10)
        statuses.append(result.attrs["comparator_status"])
        assert result["comparator"].item() == pytest.approx(0.3, abs=0.03)
        assert ("sampling error" in result.attrs["notes"]) == (statuses[-1] == "relaxed")
    assert sorted(statuses) == ["optimal", "relaxed"]


def test_without_a_comparator_the_rest_is_kept(monkeypatch):
    problem = budget(
        constraint=lambda x, a, p: a * x - p["cap"],
        params={"cap": coco.Sweep([0.25, -0.1])},
        comparator=None,
        expected_constraint=None,
        constraint_bound=2,
    )
    with pytest.warns(
        coco.CocoWarning, match="regret is NaN in 1 of 2 cases: no point of the domain is feasible"
    ):
        result = coco.simulate(problem, coco.ScaleFree(), rounds=50)
    assert result["regret"].isnull().all(["seed", "round"]).values.tolist() == [False, True]
    assert np.isfinite(result[["loss", "violation"]].to_dataarray()).all()

    monkeypatch.setattr(
        solver, "minimize", lambda program, start: solver.Solution(start, "failed", np.inf)
    )
    with pytest.warns(coco.CocoWarning, match="regret is NaN: the solver did not converge"):
        result = coco.simulate(
            problem.replace(params={"cap": coco.Sweep([0.31, 0.32])}), coco.ScaleFree(), rounds=50
        )
    assert result["regret"].isnull().all()


def test_regret_is_not_clipped():
    result = quietly(budget(), coco.PrimalDual(), rounds=1000, seeds=16)
    assert_allclose(result["regret"].sel(round=1000), -500, rtol=0.01)


def test_the_horizon_and_exact_rows_decide_the_average():
    losses, weights = np.array([1.0, 1, -1, -9]), np.array([0.2, 0.4, 1.2])
    stream = coco.Paired(coco.Replay(losses), coco.Bootstrap(weights))
    problem = coco.Problem(
        lambda x, z: z[0] * x, lambda x, z: z[1] * x - 0.3, stream, coco.Box(0, 1)
    )
    assert_allclose([solved(problem, rounds).x for rounds in (3, 4)], [[0], [0.5]], atol=1e-9)
    drifting = coco.Sampled(lambda key, t: t / 100 + jax.random.normal(key) / 100)
    problem = coco.Problem(lambda x, z: (x - z) ** 2, lambda x, z: x - 1, drifting, coco.Box(0, 1))
    assert_allclose(solved(problem, 80).x, 0.405, atol=1e-4)


def test_equalities_bind_from_both_sides():
    problem = coco.Problem(
        lambda x, z: x @ x,
        lambda x, z: x[0] + 2 * x[1] - 1,
        NOTHING,
        coco.Box([0, 0], 1),
        equalities=[0],
    )
    assert_allclose(solved(problem).x, [0.2, 0.4], atol=1e-7)


@pytest.mark.parametrize("count", [1, 20_011])  # one batch, and several that do not divide it
def test_a_mean_taken_in_batches_counts_each_row_once(count):
    rows, x = np.random.default_rng(0).normal(size=(count, 3)), np.array([0.1, -0.2, 0.3])
    functions = lambda x, z: jnp.exp(z @ x), lambda x, z: x.sum()
    problem = coco.Problem(*functions, coco.Bootstrap(rows[:1]), coco.Box(-np.ones(3), 1))
    with jax.enable_x64(True):
        oracle = oracles.Oracle(problem, tracing.model_of(problem, float))
        (value,), (gradient,) = oracle.function("mean loss", (rows, np.arange(count)))(x)
    assert_allclose(value, np.exp(rows @ x).mean(), rtol=1e-12)
    assert_allclose(gradient, np.exp(rows @ x) @ rows / count, rtol=1e-11)


def test_a_kink_at_the_centre_does_not_trap_the_search(monkeypatch):
    """It costs about as many evaluations as the same kink out of the way."""
    visited, slsqp = [], local_solvers.slsqp

    def counted(program, *rest):
        def objective(x):
            visited[-1] += 1
            return program.objective(x)

        return slsqp(program._replace(objective=objective), *rest)

    monkeypatch.setattr(local_solvers, "slsqp", counted)
    rows = coco.Bootstrap(np.random.default_rng(0).random((200, 4)))
    for corner in (0, -0.1):

        def loss(x, z, corner=corner):
            return jnp.sum((x - z) ** 4) + 1.1 * jnp.linalg.norm(x - corner)

        visited.append(0)
        found = solved(coco.Problem(loss, lambda x, z: z @ x - 0.5, rows, coco.Box(-np.ones(4), 1)))
        x = cp.Variable(4)
        cost = cp.sum((x[None] - rows.data) ** 4) / 200 + 1.1 * cp.norm(x - corner)
        cp.Problem(cp.Minimize(cost), [rows.data.mean(0) @ x <= 0.5]).solve()
        assert_allclose(found.x, x.value, atol=1e-4)
    assert visited[0] < 2 * visited[1], visited


STEEP = {  # loss, constraint, the width of the box, and each entry of x*
    "an exponential limit": (
        lambda x: x @ (x - 2),
        lambda x: jnp.exp(x.sum()) - 2,
        40,
        np.log(2) / 3,
    ),
    "a Poisson loss": (lambda x: jnp.sum(jnp.exp(x) - 2 * x), lambda x: x.sum() - 3, 90, np.log(2)),
    "a quartic loss": (lambda x: jnp.sum((x - 1) ** 4), lambda x: x.sum() - 1.5, 1e4, 0.5),
    "a quartic limit": (lambda x: -x.sum(), lambda x: jnp.sum(x**4) - 3, 1e5, 1),
    "no feasible point": (lambda x: -x.sum(), lambda x: jnp.sum((x - 1) ** 2) + 0.1, 1e4, np.nan),
}


@pytest.mark.parametrize("name", STEEP)
@pytest.mark.parametrize(
    "setting", ["stochastic", pytest.param("adversarial", marks=pytest.mark.slow)]
)
def test_steep_functions_on_a_wide_box(name, setting):
    f, g, width, best = STEEP[name]
    box = coco.Box(np.zeros(3), width)
    star = solved(coco.Problem(lambda x, z: f(x), lambda x, z: g(x), NOTHING, box, setting=setting))
    assert star.status == ("infeasible" if np.isnan(best) else "optimal")
    assert_allclose(star.x, best, atol=1e-3)


@pytest.mark.slow
def test_every_round_of_a_steep_constraint_is_met():
    angles = np.random.default_rng(0).uniform(0, np.pi / 2, 400)
    rows = (
        np.column_stack([np.cos(angles), np.sin(angles)]) * (1 + np.cos(2 * angles) ** 2)[:, None]
    )
    functions = lambda x, z: -x[0] - x[1] / 100, lambda x, z: jnp.exp(z @ x) - np.e
    box = coco.Box(np.zeros(2), np.array([2, 90]))
    star = solved(coco.Problem(*functions, coco.Replay(rows), box, setting="adversarial"), 400)
    x = cp.Variable(2, nonneg=True)
    assert_allclose(
        functions[0](star.x, 0), optimum(functions[0](x, 0), [rows @ x <= 1]), rtol=1e-5
    )


HIDDEN = {
    "uniform": lambda: jax.random.uniform(jax.random.key(1), (3,)),
    "integers": lambda: jax.random.randint(jax.random.key(1), (3,), 1, 10) / 10,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", HIDDEN)
@pytest.mark.parametrize("place", ["loss", "constraint", "stream", "adversary"])
def test_a_draw_with_a_fixed_key_is_the_same_for_the_solver(kind, place):
    draw = HIDDEN[kind]

    def looped(x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + x.sum() / 2, 0 * x[0])

    changes = {
        "loss": {"loss": lambda x, z: jax.nn.softplus(x @ x - 2 * x @ draw())},
        "constraint": {"loss": lambda x, z: -looped(x), "constraint": lambda x, z: x - draw()},
        "stream": {},
        "adversary": {"setting": "adversarial"},
    }
    functions = lambda x, z: jnp.sum((x - z) ** 2), lambda x, z: x.sum() - 9
    problem = coco.Problem(
        *functions, coco.Sampled(lambda key, t: draw()), coco.Box(np.zeros(3), 1)
    )
    result = quietly(problem.replace(**changes[place]), coco.ScaleFree(), rounds=3, dtype="float32")
    assert result.attrs["comparator_status"] == "optimal"
    assert_allclose(result["comparator"], draw(), atol=1e-4)


@pytest.mark.slow
def test_the_solver_sees_a_rounded_test_as_the_runs_do():
    stream = coco.Sampled(lambda key, t: 1.0 * (t * 0.1 > 0.3))  # true in round 3, in float64
    problem = coco.Problem(lambda x, z: (x - z) ** 2, lambda x, z: x - 2, stream, coco.Box(0, 1))
    result = quietly(problem, coco.ScaleFree(), rounds=4, metrics={"z": lambda x, z: z})
    assert_allclose(result["comparator"], result["z"][0, -1] / 4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [None, "hindsight"])
def test_so_it_does_a_test_of_the_data_inside_the_loss(kind):
    levels = jnp.array([0.1, 0.2, 0.3, 0.4, 0.5], "float32")
    drawn = coco.Sampled(lambda key, t: jax.random.choice(key, levels))
    functions = lambda x, z: (x - 1.0 * (z > 0.3)) ** 2, lambda x, z: x - 2
    stream = drawn if kind else coco.Replay(jnp.tile(levels, 4))
    problem = coco.Problem(*functions, stream, coco.Box(0, 1), comparator=kind)
    result = quietly(problem, coco.ScaleFree(), rounds=20, metrics={"over": lambda x, z: z > 0.3})
    assert_allclose(result["comparator"].item(), result["over"][0, -1] / 20, atol=1e-5)


def unscaled(largest):
    rng, scales = np.random.default_rng(0), np.geomspace(1, largest, 5)
    X = rng.normal(size=(50, 5)) * scales
    return X, X @ (0.5 / scales) + 0.3 * rng.normal(size=50)


@pytest.mark.parametrize("largest", [1e5, 1e7])
def test_least_squares_on_unscaled_features(largest):
    X, y = unscaled(largest)
    functions = lambda x, z: (z[0] @ x - z[1]) ** 2, lambda x, z: x[0] - 5
    star = solved(coco.Problem(*functions, coco.Replay((X, y)), coco.Box(-np.ones(5), 1)), 50)
    found, least = np.mean((X @ star.x - y) ** 2), np.linalg.lstsq(X, y)[1].item() / 50
    assert_allclose(found, least, rtol=1e-5)
    assert found - least <= star.gap


@pytest.mark.parametrize("room", [0.05, -0.05])
def test_a_limit_on_least_squares_with_unscaled_features(room):
    X, y = unscaled(1e5)
    best, (total,), *_ = np.linalg.lstsq(X, y)
    functions = lambda x, z: -x[0], lambda x, z: (z[0] @ x - z[1]) ** 2 - total / 50 - room
    star = solved(coco.Problem(*functions, coco.Replay((X, y)), coco.Box(-np.ones(5), 1)), 50)
    expected = best[0] + (50 * room * np.linalg.inv(X.T @ X)[0, 0]) ** 0.5 if room > 0 else np.nan
    assert_allclose(star.x[0], expected, rtol=1e-5)


def test_a_program_that_highs_refuses_is_no_proof_of_infeasibility():
    assert cuts.is_infeasible(optimize.linprog([1], [[1], [-1]], [0, -1]))
    refused = optimize.linprog([1], [[1e30]], [1])
    assert refused.status == 2 and not cuts.is_infeasible(refused)
