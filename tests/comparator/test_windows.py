"""x* does not depend on how wide the domain is around it, or on the units of its entries."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import quietly, solved

import jaxcoco as coco
from jaxcoco.comparator import solver
from jaxcoco.comparator.local_solvers import Program
from jaxcoco.comparator.units import Units
from jaxcoco.comparator.windows import window_around

RNG = np.random.default_rng(0)
A, Y, C = RNG.normal(size=(40, 6)), RNG.normal(size=40), RNG.normal(size=6)
LOSSES = {  # the value and a subgradient, and then the same in CVXPY
    "linear": (lambda u: (C @ u, C), lambda u: C @ u),
    "quartic": (
        lambda u: (np.sum((A @ u - Y) ** 4), 4 * (A @ u - Y) ** 3 @ A),
        lambda u: cp.sum((A @ u - Y) ** 4),
    ),
    "hinge": (
        lambda u: (np.maximum(A @ u - Y, 0).sum(), (A @ u > Y) @ A),
        lambda u: cp.sum(cp.pos(A @ u - Y)),
    ),
}
LIMITS = {
    "ball": (lambda u: (u @ u - 0.1, 2 * u), lambda u: cp.sum_squares(u) <= 0.1),
    "l1": (lambda u: (np.abs(u).sum() - 0.5, np.sign(u)), lambda u: cp.norm1(u) <= 0.5),
}
SHAPES = {  # the largest feature, and the ends of the box
    "wide": (1, -1e9, 1e9),
    "wide on one side": (1, -8, 1e9),
    "unscaled": (1e9, -10, 10),
    "both": (1e4, -1e6, 1e6),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("loss", LOSSES)
def test_the_optimum_is_that_of_the_well_scaled_program(loss, limit, shape):
    (f, cost), (g, allowed), (largest, *ends) = LOSSES[loss], LIMITS[limit], SHAPES[shape]
    scales, (lower, upper) = np.geomspace(1, largest, 6), np.outer(ends, np.ones(6))
    none = np.empty(0), np.empty((0, 6))

    def objective(x):
        value, slope = f(scales * x)
        return value, slope * scales

    def constraints(x):
        value, slope = g(scales * x)
        return np.array([value]), (slope * scales)[None]

    box = lambda x: np.clip(x, lower, upper), lambda x: none, none, lower, upper
    found = solver.minimize(Program(objective, constraints, *box, cost=240), (lower + upper) / 2)
    u = cp.Variable(6)
    least = cp.Problem(cp.Minimize(cost(u)), [allowed(u)]).solve(cp.CLARABEL)
    assert found.status == "optimal" and found.gap < 1e-4 * abs(least)
    assert_allclose(objective(found.x)[0], least, rtol=1e-5)
    assert constraints(found.x)[0] < 1e-7


MEAN = np.array([1, -2, 0.5])
NOISY = coco.Sampled(lambda key, t: MEAN + jax.random.normal(key, (3,)))
WIDE = coco.Box(-5 * np.ones(3), 1e9)


def run(problem, **options):
    return quietly(problem, coco.ScaleFree(), rounds=200, **options)


@pytest.mark.slow
def test_a_sampled_point_is_corrected_in_a_wide_box():
    result = run(coco.Problem(lambda x, z: z @ x, lambda x, z: x @ x - 1, NOISY, WIDE))
    assert result.attrs["comparator_status"] == "optimal"
    assert_allclose(result["comparator"], -MEAN / np.linalg.norm(MEAN), atol=3e-3)


@pytest.mark.slow
def test_each_run_gets_its_own_point_in_a_wide_box():
    functions = lambda x, z: jnp.sum((x - z) ** 2), lambda x, z: x[0] - 5
    problem = coco.Problem(*functions, NOISY, WIDE, comparator="hindsight")
    result = run(problem, seeds=4, metrics={"z": lambda x, z: z[1]})
    assert_allclose(result["comparator"][:, 1], result["z"][:, -1] / 200, atol=1e-3)


@pytest.mark.slow
def test_every_round_is_met_in_a_wide_box():
    rows, x = np.random.default_rng(0).uniform(0.1, 1, (200, 3)), cp.Variable(3)
    functions = lambda x, z: -x.sum(), lambda x, z: z @ x - 1
    result = run(coco.Problem(*functions, coco.Replay(rows), WIDE, setting="adversarial"))
    most = cp.Problem(cp.Maximize(cp.sum(x)), [rows @ x <= 1, x >= -5]).solve()
    assert_allclose(result["comparator"].sum(), most, rtol=1e-5)


@pytest.mark.slow
def test_limits_that_just_exclude_each_other_are_infeasible_in_a_wide_box():
    functions = lambda x, z: z @ x, lambda x, z: jnp.array([1 - x[0], x[0] - 0.9])
    assert run(coco.Problem(*functions, NOISY, WIDE)).attrs["comparator_status"] == "infeasible"


@pytest.mark.parametrize(("origin", "degree", "width"), [(0, 5, 100), (2000, 2, 1e6)])
@pytest.mark.parametrize("seed", range(3))
def test_a_polynomial_fit_follows_its_valley_out_of_the_window(origin, degree, width, seed):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 10, 80)
    X, y = np.vander(origin + t, degree + 1), np.sin(t / 2) + 0.05 * rng.normal(size=80)
    functions = lambda x, z: (z[0] @ x - z[1]) ** 2, lambda x, z: x[0] - 1e7
    box = coco.Box(-width * np.ones(degree + 1), width)
    star = solved(coco.Problem(*functions, coco.Replay((X, y)), box), 80)
    least = np.polyfit(t, y, degree, full=True)[1].item()
    assert star.status == "optimal"
    assert_allclose(np.sum((X @ star.x - y) ** 2), least, rtol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_loss_that_nears_0_without_end_is_solved(seed):
    rows = np.random.default_rng(seed).normal(size=(40, 10))
    rows *= np.sign(rows.sum(axis=1, keepdims=True))
    functions = lambda x, z: jax.nn.softplus(-z @ x), lambda x, z: x[0] - 1e4
    star = solved(
        coco.Problem(*functions, coco.Replay(rows), coco.Box(-1e3 * np.ones(10), 1e3)), 40
    )
    assert star.status == "optimal" and np.logaddexp(0, -rows @ star.x).mean() < 1e-11


KNOWN = {  # loss, constraint, the ends of the box, x* and the least λ*
    "a loss that cancels": (lambda x: -jnp.log(x).sum(), lambda x: x.sum() - 3, 1e-9, 1e4, 1, 1),
    "a loss of 1e130": (lambda x: jnp.cosh(x - MEAN).sum(), lambda x: x[0] - 9, -650, 50, MEAN, 0),
    "a hinge at 0": (
        lambda x: jnp.sum((x - MEAN) ** 2),
        lambda x: jnp.maximum(x[0], 0),
        -10,
        13,
        MEAN * [0, 1, 1],
        2,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_sizes_that_mislead(name):
    f, g, lower, upper, best, multiplier = KNOWN[name]
    nothing, box = coco.Sampled(lambda key, t: 0.0), coco.Box(lower * np.ones(3), upper)
    star = solved(coco.Problem(lambda x, z: f(x), lambda x, z: g(x), nothing, box))
    assert star.status == "optimal"
    assert_allclose(star.x, best, atol=1e-4)
    assert star.multiplier > multiplier - 1e-3


def test_a_window_leaves_out_where_the_loss_is_not_a_number():
    def objective(x):
        return np.sum(x - np.sqrt(x) ** 3 + x**2), 1 - 1.5 * np.sqrt(x) + 2 * x

    none, ends = (np.empty(0), np.empty((0, 2))), (np.full(2, -1e6), np.full(2, 1e6))
    program = Program(objective, lambda x: none, lambda x: x, lambda x: none, none, *ends, cost=2)
    with np.errstate(invalid="ignore"):
        window = window_around(program, np.ones(2), Units(1e12, np.empty(0)))
    assert (window.lower > -10).all() and (window.upper > 1.1).all()
