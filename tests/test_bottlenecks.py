"""Constraints on a few features of a long decision, whose gradients' norms take a short cut."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import quietly

import jaxcoco as coco
from jaxcoco._common import memory
from jaxcoco._common.jacobian import bottlenecks
from jaxcoco.engine.lanes import interpreter

RNG = np.random.default_rng(0)
A, B = (RNG.normal(size=shape).astype("float32") / 4 for shape in [(6, 40), (9, 6)])
START = RNG.uniform(-1, 1, 40).astype("float32")
SLOW = pytest.mark.slow


@pytest.fixture
def factored(monkeypatch):
    """The shapes of the matrices whose roots stand in for them."""
    shapes, root = set(), interpreter.root_of_gram
    monkeypatch.setattr(interpreter, "root_of_gram", lambda a: shapes.add(a.shape) or root(a))
    monkeypatch.setattr(memory.cache, "entries", type(memory.cache.entries)())
    return shapes


def first_norms(constraint, start=START, seeds=1, **options):
    """Each constraint's largest gradient in round 1, which is at the start, one to a cell."""
    m = jax.eval_shape(constraint, start, START).size
    problem = coco.Problem(
        lambda x, z, k: 0.0 * jax.tree.leaves(x)[0].sum(),
        lambda x, z, k: constraint(x, z) * (jnp.arange(m) == k),
        coco.Sampled(lambda key, t: START + 0 * jax.random.uniform(key, (40,))),
        coco.Box(jax.tree.map(lambda a: -np.ones_like(a), start), 1),
        *[1e9] * 3, comparator=False, start=start, params=coco.Sweep(range(m), "k"),
    )  # fmt: skip
    result = quietly(problem, coco.PrimalDual(), rounds=1, seeds=seeds, **options)
    assert result.attrs["engine"] == options.get("engine", "lanes")
    return result["max_constraint_grad"].values[:, -1]


def exact_norms(constraint, start=START):
    with jax.enable_x64(True):
        wide = jax.tree.map(lambda a: jnp.asarray(a, float), (start, START))
        rows = map(np.asarray, jax.tree.leaves(jax.jit(jax.jacrev(constraint))(*wide)))
    return np.sqrt(sum((a.reshape(len(a), -1) ** 2).sum(1) for a in rows))


FORMS = {  # a constraint, its start, and the matrices that are factored
    "from the left": (lambda x, z: B @ jnp.tanh(A @ x), START, {(6, 40)}),
    "from the right": (lambda x, z: jnp.exp(x @ A.T) @ B.T, START, {(6, 40)}),
    "a matrix decision": (
        lambda X, z: B @ jnp.sin(A[:, :20] @ X.T).sum(1), START.reshape(2, 20), {(6, 20)},
    ),
    "two summed axes": (
        lambda X, z: B @ jnp.sin(jnp.einsum("iakb,ki->ab", A.reshape(8, 2, 5, 3), X)).ravel(),
        START.reshape(5, 8), {(6, 40)},
    ),
    "an offset": (
        lambda x, z: B @ jnp.tanh(A @ x["w"] + x["b"]), {"w": START, "b": START[:6]}, {(6, 40)},
    ),
    "one factor": (lambda x, z: B @ jnp.tanh(A @ (-x / 3 * z[0])), START, {(6, 40)}),
    "a drawn matrix": (lambda x, z: B @ jnp.tanh((A * z) @ x), START, set()),
    "scaled coordinates": (lambda x, z: B @ jnp.tanh(A @ (x * z)), START, set()),
    "a term in x itself": (lambda x, z: B @ jnp.tanh(A @ x) + x[:9] ** 2, START, set()),
    "two paths": (lambda x, z: B @ (jnp.tanh(A @ x) + jnp.sin(A[::-1] @ x)), START, set()),
}  # fmt: skip


@pytest.mark.parametrize("name", [*FORMS][:1] + [pytest.param(a, marks=SLOW) for a in [*FORMS][1:]])
def test_the_norms_are_those_of_the_whole_jacobian(name, factored):
    constraint, start, matrices = FORMS[name]
    assert_allclose(first_norms(constraint, start), exact_norms(constraint, start), rtol=2e-6)
    assert factored == matrices


@SLOW
def test_features_that_nearly_cancel_keep_their_digits(factored):
    close, differences = A[0] + A / 1000, (np.eye(6) - np.roll(np.eye(6), 1, 0)).astype("float32")

    def constraint(x, z):
        return differences @ jnp.exp(close @ x)

    # In float32, A Aᵀ itself would keep hardly one.
    assert_allclose(first_norms(constraint, 0 * START), exact_norms(constraint, 0 * START), 2e-4)
    assert factored == {close.shape}


@SLOW
@pytest.mark.parametrize("seeds", [1, 8, 70])
def test_a_rule_that_steps_by_the_norms_plays_as_on_scan(seeds, factored):
    wide = np.tile(A, (8, 5)) * RNG.uniform(size=(48, 200)).astype("float32")
    problem = coco.Problem(
        lambda x, z: jnp.sum((x - z) ** 2),
        lambda x, z: abs(np.tile(B, 8)) @ jax.nn.softplus(wide @ x) - 6,
        coco.Sampled(lambda key, t: jax.random.normal(key, (200,))),
        coco.Box(-np.ones(200), 1), 99, 99, 99, comparator=False,
    )  # fmt: skip
    ours, plain = (
        quietly(problem, coco.ScaleFree(), rounds=40, seeds=seeds, engine=engine)
        for engine in (None, "scan")
    )
    assert factored == {wide.shape}
    for name in "loss", "multiplier", "max_constraint_grad":
        assert_allclose(ours[name], plain[name], rtol=1e-4, atol=1e-6)


def test_only_the_norms_of_a_whole_product_are_taken_for_one():
    def named_alike(fn):
        fn.__name__ = "norms_of_product"
        return jax.jit(fn)

    def is_taken(fn, *arrays):
        return any(map(bottlenecks.is_norms_of_product, jax.make_jaxpr(fn)(*arrays).eqns))

    rows, real = B[:, None], bottlenecks.norms_of_product
    assert is_taken(real, rows, A)
    assert is_taken(jax.vmap(real, (2, None)), np.stack([rows] * 3, 2), A)
    assert not is_taken(jax.vmap(real, (None, 0)), rows, np.stack([A] * 3))
    assert not is_taken(jax.jacfwd(real), rows, A)
    assert not is_taken(named_alike(lambda a, b: jax.lax.square(a @ b).sum(0)), B, A)
