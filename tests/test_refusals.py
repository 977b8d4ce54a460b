"""Inputs that would give wrong numbers without a word: they are refused, or made to work."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from support import budget, quietly

import jaxcoco as coco


def from_rounds(fn):
    return budget(stream=coco.Sampled(lambda key, t: fn(t)), comparator=False)


def counting(fn):
    chain = coco.Markov(lambda key: 0, lambda key, t, n: (fn(n, t), n / 1e10))
    return budget(stream=chain, comparator=False)


WRAPPING = {
    "square": lambda: from_rounds(lambda t: t**2 / 1e10),
    "product in a branch": lambda: from_rounds(
        lambda t: jax.lax.cond(t > 9, lambda: t * t, lambda: t) / 1e10
    ),
    "product in a loop": lambda: from_rounds(
        lambda t: jax.lax.fori_loop(0, 1, lambda i, a: a * t, t) / 1e10
    ),
    "divisor": lambda: from_rounds(lambda t: 0.5 + 1 / t**2),
    "in the loss": lambda: from_rounds(lambda t: t).replace(loss=lambda x, t: (x - 0.5) * (t * t)),
    "a sum in the state": lambda: counting(lambda n, t: n + t),
}


@pytest.mark.parametrize("name", WRAPPING)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_integers_that_the_rounds_make_wrap_are_refused(name, dtype):
    if (name, dtype) == ("a sum in the state", "float64"):  # whose 0 is an int64
        assert quietly(WRAPPING[name](), coco.Paced(), rounds=1e5, dtype=dtype)["loss"].count()
        return
    with pytest.raises(coco.InputError, match=r"overflows 32 bits by round (4[6-9]|65),"):
        coco.simulate(WRAPPING[name](), coco.Paced(), rounds=1e5, dtype=dtype)


def test_a_metric_and_a_rollout_are_checked_too():
    with pytest.raises(coco.InputError, match="overflows 32 bits"):
        coco.rollout(WRAPPING["square"](), coco.Paced(), rounds=50_000)
    with pytest.raises(coco.InputError, match="overflows 32 bits"):
        coco.simulate(
            from_rounds(lambda t: t), coco.Paced(), rounds=2000, metrics={"cube": lambda x, t: t**3}
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "rounds"),
    [
        (lambda t, xp: t**2 / 1e10, 46_340),
        (lambda t, xp: xp.where(t < 100, t**3, 0) / 1e6, 5000),
        (lambda t, xp: 2 ** (t % 4) / 8 + t * t % 2, 50_000),
    ],
)
def test_overflows_that_change_no_value_are_let_be(fn, rounds):
    problem = from_rounds(lambda t: fn(t, jnp))
    result = quietly(problem, coco.Paced(), rounds=rounds, metrics={"z": lambda x, z: z})
    assert_allclose(result["z"][0, -1], fn(np.arange(1, rounds + 1), np).sum(), rtol=1e-5)


def rescaled(v):
    v = jnp.clip(v, 0, 1)
    return v * jnp.minimum(1, 3 / jnp.maximum(v.sum(), 1e-9))


def by_bisection(v):
    def halved(_, ends):
        over = jnp.clip(v - (middle := sum(ends) / 2), 0, 1).sum() > 3
        return jnp.where(over, middle, ends[0]), jnp.where(over, ends[1], middle)

    return jnp.clip(v - jax.lax.fori_loop(0, 16, halved, (0.0, jnp.maximum(v.max(), 0)))[1], 0, 1)


def capped(projection, d=10):
    domain = coco.CustomDomain(projection, 6**0.5, np.full(d, 0.01))
    functions = lambda x, z: -z @ x, lambda x, z: z @ x - 1
    return coco.Problem(
        *functions, coco.Replay(np.ones((5, d))), domain, 99, 99, 99, comparator=False
    )


@pytest.mark.parametrize(
    ("projection", "d"),
    [
        (rescaled, 10),
        (rescaled, 200),
        (lambda v: v / jnp.maximum(jnp.abs(v).sum(), 1), 1000),
        (lambda v: v / jnp.maximum(jnp.linalg.norm(v * jnp.linspace(1, 3, 100)), 1), 100),
    ],
)
def test_a_projection_that_is_not_the_nearest_point_is_refused_everywhere(projection, d):
    problem, rule = capped(projection, d), coco.Paced()
    sizes = dict.fromkeys(["loss_lipschitz", "constraint_lipschitz", "constraint_bound"], 1)
    for call in (
        lambda: coco.simulate(problem, rule, rounds=5),
        lambda: coco.rollout(problem, rule, rounds=5),
        lambda: coco.Learner(problem, rule),
        lambda: coco.check_algorithm(rule, problem),
        lambda: coco.as_optax(rule, problem.domain, **sizes).init(jnp.zeros(d)),
    ):
        with pytest.raises(coco.InputError, match="does not give the nearest point"):
            call()


def test_a_wide_coordinate_hides_no_fault_in_the_others():
    def clipped(v):
        narrow = jnp.clip(v[:3], 0, 1)
        return jnp.append(narrow / jnp.maximum(narrow.sum(), 1), jnp.clip(v[3], 0, 1000))

    domain = coco.CustomDomain(clipped, 1001, [0.1, 0.1, 0.1, 500])
    with pytest.raises(coco.InputError, match="does not give the nearest point"):
        coco.Learner(capped(clipped, 4).replace(domain=domain), coco.Paced())


def nuclear(v):
    left, values, right = jnp.linalg.svd(v.reshape(10, 10))
    return (left * coco.L1Ball(np.zeros(10), 1).project(values) @ right).ravel()


@pytest.mark.parametrize(
    ("projection", "d"),
    [
        (by_bisection, 10),
        (by_bisection, 1000),
        (nuclear, 100),
        (optax.projections.projection_l1_ball, 50),
    ],
)
def test_true_projections_are_accepted_even_if_they_iterate(projection, d):
    assert coco.Learner(capped(projection, d), coco.Paced()).round == 0


def test_a_domain_that_makes_its_centre_with_jax_works_under_jit():
    class Cube(coco.Domain):
        center = property(lambda self: jnp.zeros(3))
        diameter = property(lambda self: jnp.sqrt(12.0))

        def project(self, x):
            return jnp.clip(x, -1, 1)

    def loss(gain):
        problem = capped(rescaled, 3).replace(domain=Cube())
        return coco.rollout(problem, coco.Paced(gain), rounds=5).loss

    assert_allclose(jax.jit(loss)(1.0), loss(1.0), rtol=1e-6)


@pytest.mark.parametrize("sparse", [BCOO.fromdense, scipy.sparse.csr_array])
def test_sparse_matrices_are_named(sparse):
    for build in (
        lambda a: budget(params={"A": a}),
        coco.Replay,
        lambda a: coco.Bootstrap((a, np.ones(3))),
    ):
        with pytest.raises(coco.InputError, match="holds a sparse matrix"):
            build(sparse(np.eye(3)))


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float8_e4m3fn])
def test_narrow_floats_are_numbers(dtype):
    def run(typed):
        stream, box = coco.Replay(typed([0.5, 1.0, 0.25])), coco.Box(typed(0), typed(1))
        problem = budget(stream=stream, domain=box, params=typed(0.25), comparator=False)
        problem = problem.replace(constraint=lambda x, a, limit: a * x - limit)
        return quietly(problem, coco.Paced(gain=coco.Sweep(typed([1, 2]))), rounds=3)["violation"]

    assert run(lambda a: jnp.array(a, dtype)).equals(run(lambda a: np.array(a, "float32")))


@pytest.mark.parametrize("engine", ["lanes", "scan"])
def test_a_mesh_that_is_set_changes_nothing(engine):
    problem, options = budget(comparator=None, loss_lipschitz=None), {"rounds": 6, "engine": engine}
    with jax.set_mesh(jax.make_mesh((1,), ("data",), devices=jax.devices()[:1])):
        result = quietly(problem, coco.Paced(), **options)
        decision = coco.Learner(problem, coco.Paced()).observe(1.0)
    assert result.identical(quietly(problem, coco.Paced(), **options))
    assert decision == coco.Learner(problem, coco.Paced()).observe(1.0)


def test_a_failed_rollout_is_nan_as_in_simulate():
    problem = budget(loss=lambda x, a: -x + jnp.where(a > 0.9, jnp.nan, 0), comparator=False)
    run, result = (
        coco.rollout(problem, coco.Paced(), rounds=99),
        quietly(problem, coco.Paced(), rounds=99),
    )
    assert run.failed_at == result["failed_at"].item() > 1
    assert np.isnan(run[:7]).all() and run.step_error == 0


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda adam: adam, lambda adam: optax.apply_if_finite(adam, 3)])
def test_the_gradient_through_adam_where_a_first_slope_is_0(wrap):
    functions = lambda x, z: (z @ x - 1) ** 2, lambda x, z: z @ x - 0.5
    problem = coco.Problem(*functions, coco.Bootstrap(np.eye(3)), coco.Box(-np.ones(3), 1), 4, 1, 2)

    def loss(scale):
        rule = coco.Lagrangian(wrap(optax.adam(0.01)), optax.adam(0.02), primal_scale=scale)
        return coco.rollout(problem, coco.Guarded(rule), rounds=50).loss

    with jax.enable_x64(True):
        assert_allclose(jax.grad(loss)(1.0), (loss(1 + 1e-6) - loss(1 - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("other", [coco.Box(1, 2), coco.Box(0.25, 1.25)])
def test_a_learner_refuses_another_domain(other):
    (learner := coco.Learner(budget(), coco.Paced())).observe(1.0)
    learner.save("learner.npz")
    with pytest.raises(coco.InputError, match="another domain"):
        coco.Learner.load("learner.npz", budget(domain=other, comparator=None), coco.Paced())
