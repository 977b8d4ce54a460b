"""Random numbers and streams."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import budget, quietly

import jaxcoco as coco
from jaxcoco import draws


def over_runs(fn, seeds=200, rounds=200):
    """fn(key) with the axes (seed, round)."""
    one = lambda seed, t: fn(draws.round_key(draws.root_of(7), seed, t))  # noqa: E731
    return np.asarray(
        jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))(np.arange(seeds), np.arange(rounds))
    )


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # Random123's known answers for Philox4x32-10
        ([0, 0], [0] * 4, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 2, [0xFFFFFFFF] * 4, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0xA4093822, 0x299F31D0],
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_known_answers(key, counter, expected):
    words = draws.philox(
        *(tuple(jnp.asarray(np.array(part, np.uint32))) for part in (key, counter))
    )
    assert [int(word) for word in words] == expected


def test_draws_are_uniform_and_unrelated():
    def many(key):
        left, right = jax.random.split(key)
        keys = key, left, right, jax.random.fold_in(key, 0), jax.random.split(left)[1]
        return jnp.concatenate([jax.random.uniform(each, (5,)) for each in keys])

    u = over_runs(many)
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3
    neighbours = np.concatenate([u[1:, 1:], u[:-1, 1:], u[1:, :-1]], axis=-1).reshape(-1, 75)
    assert np.abs(np.corrcoef(neighbours.T) - np.eye(75)).max() < 5 / len(neighbours) ** 0.5


def test_both_precisions_see_the_same_draws():
    rows = coco.Bootstrap(np.arange(1000))

    def sample(key):
        return jnp.array(
            [jax.random.uniform(key), jax.random.normal(key) / 1e3, rows.draw(key, 1, 0, None)]
        )

    single = over_runs(sample, 10, 10)
    with jax.enable_x64(True):
        assert_allclose(over_runs(sample, 10, 10), single, atol=2e-7)


def test_bootstrap_draws_every_row_equally():
    counts = np.bincount(
        over_runs(lambda key: coco.Bootstrap(np.arange(37)).draw(key, 1, 0, None)).ravel()
    )
    assert len(counts) == 37
    assert stats.chisquare(counts).pvalue > 1e-3


def test_a_seed_depends_on_nothing_but_its_number_and_the_key():
    def loss(seeds, rounds=200, algorithm=None, **options):
        return quietly(
            budget(), algorithm or coco.ScaleFree(), rounds=rounds, seeds=seeds, **options
        )["violation"]

    many = loss(1000).sel(round=200)
    assert np.unique(loss(1000).values, axis=0).shape[0] == 1000
    assert_allclose(loss(7).sel(round=200), many[:7], rtol=1e-4, atol=1e-5)
    assert_allclose(
        coco.rollout(budget(), coco.ScaleFree(), rounds=200, seed=3).violation, many[3], rtol=1e-4
    )
    assert_array_equal(loss(1000, rounds=333, record=[5, 200]).sel(round=200), many)
    assert_array_equal(loss(1000, key=jax.random.key(0)).sel(round=200), many)
    assert not np.allclose(loss(1000, key=1).sel(round=200), many)
    assert_array_equal(loss(7, algorithm=coco.PrimalDual()).sel(round=1), loss(7).sel(round=1))


def test_streams_count_rounds_from_one():
    seen = coco.Paired(coco.Replay([10.0, 20, 30]), coco.Adaptive(lambda key, t, x: (t, x)))
    problem = budget(
        loss=lambda x, z: z[0] + z[1][0] - x + z[1][1],
        constraint=lambda x, z: x - 2,
        stream=seen,
        expected_constraint=None,
    )
    result = quietly(problem, coco.ScaleFree(), rounds=3)
    assert_allclose(result["loss"].squeeze(), [11, 33, 66], rtol=1e-6)


def test_a_tuple_of_lists_is_columns_and_a_product_takes_a_tuple():
    assert [leaf.tolist() for leaf in coco.Bootstrap(([1, 2, 3], [4, 5, 6])).data] == [
        [1, 2, 3],
        [4, 5, 6],
    ]
    domain = coco.Product((coco.Box(0, 1), coco.Box(0, 2)))
    assert budget(domain=domain, start=(0.5, 2), comparator=None).start == (0.5, 2)


@pytest.mark.slow
def test_a_sampler_that_needs_threefry_works():
    stream = coco.Sampled(lambda key, t: jax.random.poisson(key, 3.0))
    problem = budget(loss=lambda x, z: z + 0 * x, stream=stream, comparator=False)
    totals = quietly(problem, coco.ScaleFree(), rounds=500, seeds=16)["loss"].isel(round=-1)
    assert float(totals.mean()) / 500 == pytest.approx(3, abs=4 * (3 / 8000) ** 0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: coco.Replay({"a": np.zeros(3), "b": np.zeros(4)}), "same number of rows"),
        (lambda: coco.Bootstrap(np.zeros((0, 2))), "at least one"),
        (lambda: coco.Replay(np.array(["a"])), "arrays of numbers"),
        (lambda: coco.Replay(np.ma.masked_equal([1, -999], -999)), "masked entries"),
        (lambda: coco.Sampled(np.zeros(3)), "use Replay or Bootstrap"),
        (lambda: budget(stream=lambda key, t: 0), "stream must be Sampled"),
    ],
)
def test_bad_streams(build, message):
    with pytest.raises(coco.InputError, match=message):
        build()
