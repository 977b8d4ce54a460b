"""A `Markov` stream whose state reacts to the decision, on a queue."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import quietly

import jaxcoco as coco
from jaxcoco.checks import probes, tracing
from jaxcoco.comparator.oracles import draw_rows

ROUNDS, STEP = 60, 0.2
ARRIVALS = np.random.default_rng(0).uniform(0, 1, ROUNDS)
STATED = {"loss_lipschitz": 8, "constraint_lipschitz": 1, "constraint_bound": 3}


class Point(NamedTuple):
    x: jax.Array


class Descent(coco.Algorithm):
    def init(self, x, context):
        return Point(x)

    def step(self, state, feedback, context):
        x = context.domain.project(state.x - STEP * feedback.loss_grad)
        return Point(x), coco.Duals(0 * feedback.constraint, 0 * feedback.constraint)


def serve(key, t, queue, x, params):
    """The data reads x only through the state, a round later."""
    waiting = queue + params["load"] * jnp.asarray(ARRIVALS)[t - 1]
    return jnp.clip(waiting - x, 0, 2), waiting


def queue(**changes):
    fields = {
        "loss": lambda x, z: (z - x) ** 2 + x,
        "constraint": lambda x, z: z - x - 0.45,
        "stream": coco.Markov(lambda key: 0, serve, reacts=True),
        "params": {"load": 1.0},
    }
    return coco.Problem(domain=coco.Box(0, 1), **fields | STATED | changes)


def in_numpy(load=1.0):
    """The decisions, the work that waited for each, and the losses."""
    x, left, rows = 0.5, 0.0, []
    for arrived in load * ARRIVALS:
        z = left + arrived
        rows.append((x, z, (z - x) ** 2 + x))
        left, x = np.clip(z - x, 0, 2), np.clip(x - STEP * (1 - 2 * (z - x)), 0, 1)
    return np.transpose(rows)


def random_queue(cap):
    def step(key, t, left, x):
        waiting = left + jax.random.uniform(key)
        return jnp.clip(waiting - x, 0, cap), waiting

    stream = coco.Markov(lambda key: 0.0, step, reacts=True)
    return queue(stream=stream, params=None, start=1.0, **dict.fromkeys(STATED))


@pytest.mark.parametrize("engine", ["lanes", "scan"])
def test_a_queue_and_its_regret_are_those_of_a_plain_loop(engine):
    options = {"engine": engine, "dtype": "float64", "metrics": {"waiting": lambda x, z: z}}
    problem = queue(params={"load": coco.Sweep([0.8, 1.0])})
    result = quietly(problem, Descent(), rounds=ROUNDS, seeds=2, record=[], **options)
    assert (result.attrs["engine"], result.attrs["regret_kind"]) == (engine, "hindsight")
    assert "states that the run led to" in result.attrs["comparator_message"]
    assert result.attrs["comparator_status"] == "optimal"
    for load in (0.8, 1.0):
        (x, z, loss), cell = in_numpy(load), result.sel(load=load, seed=1, round=ROUNDS)
        best = z.mean() - 0.45  # the constraint binds, since the loss is least at z.mean() - 0.5
        assert_allclose([cell["loss"], cell["waiting"]], [loss.sum(), z.sum()], rtol=1e-10)
        assert_allclose(cell["violation"], (z - x - 0.45).sum(), rtol=1e-10)
        assert_allclose(cell["comparator"], best, atol=1e-6)
        assert_allclose(cell["regret"], (loss - (z - best) ** 2 - best).sum(), atol=1e-5)


def test_a_given_point_meets_the_data_of_the_run_and_there_are_no_bounds():
    rules = {"plain": Descent(), "proved": coco.ScaleFree()}
    result = quietly(queue(comparator=0.9), rules, rounds=ROUNDS, record=[])
    _, z, loss = in_numpy()
    expected = (loss - (z - 0.9) ** 2 - 0.9).sum()
    assert_allclose(result["regret"].sel(algorithm="plain"), expected, rtol=1e-5)
    assert "states that the run led to" in result.attrs["comparator_message"]
    assert "regret_bound" not in result and "stream's state" in result.attrs["no_bounds"]


def test_gradients_pass_through_the_state():
    def total(load):
        return coco.rollout(queue(params={"load": load}), Descent(), rounds=ROUNDS).loss

    slope = (in_numpy(1 + 1e-6)[2].sum() - in_numpy(1 - 1e-6)[2].sum()) / 2e-6
    assert_allclose(jax.value_and_grad(total)(1.0), [in_numpy()[2].sum(), slope], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["stochastic", "adversarial"])
def test_a_paired_queue_resumes_exactly(setting):
    stream = coco.Paired(coco.Sampled(lambda key, t: jax.random.uniform(key)), queue().stream)
    problem = queue(
        loss=lambda x, z: (z[1] - x) ** 2 + x,
        constraint=lambda x, z: z[0] * x - 0.9,
        stream=stream,
        setting=setting,
    )

    def run(rounds, folder):
        return quietly(problem, Descent(), rounds=rounds, seeds=2, record=[25], checkpoint=folder)

    run(25, "work")
    xr.testing.assert_identical(resumed := run(ROUNDS, "work"), run(ROUNDS, "fresh"))
    _, z, loss = in_numpy()
    assert_allclose(resumed["loss"][:, -1], loss.sum(), rtol=1e-5)
    assert_allclose(resumed["comparator"], z.mean() - 0.5, atol=1e-4)


def test_a_decision_is_followed_through_the_state_to_what_it_reaches():
    def step(key, t, state, x):
        ordered, shipped, price = state
        return (x, ordered, price + jax.random.normal(key)), (shipped, price)

    stream = coco.Markov(lambda key: (0.0, 0.0, 0.0), step, reacts=True)
    problem = queue(loss=lambda x, z: x * z[0], constraint=lambda x, z: x * z[1], stream=stream)
    assert ["decision" in each for each in tracing.model_of(problem, float).uses] == [True, False]


def test_constants_cover_the_states_that_other_decisions_lead_to():
    # The start serves all work at once, so only other decisions fill the queue to its cap of 5.
    found = probes.examine(tracing.model_of(random_queue(5), "float32"), brief=False)
    assert found["loss_lipschitz"] == pytest.approx(2 * 6 - 1, rel=0.01)
    assert not found["loss_lipschitz grows"]


@pytest.mark.slow
def test_an_estimate_on_a_state_without_a_cap_is_not_trusted():
    problem = random_queue(np.inf).replace(constraint=lambda x, z: x - 0.8)
    result = quietly(problem, coco.Guarded(), rounds=50)
    assert "grow without end, so the estimate loss_lipschitz=" in result.attrs["notes"]
    assert "regret_bound" not in result
    with pytest.warns(coco.CocoWarning, match="grow without end"):
        coco.rollout(problem, coco.Guarded(), rounds=5)
    with pytest.warns(coco.CocoWarning, match="grow without end"):
        coco.Learner(problem, coco.Guarded())
    capped = random_queue(5).replace(constraint=problem.constraint)
    assert "regret_bound" in quietly(capped, coco.Guarded(), rounds=50)


@pytest.mark.slow
def test_a_loss_that_hides_the_decision_in_the_data_has_no_regret():
    result = quietly(queue(loss=lambda x, z: z), Descent(), rounds=ROUNDS)
    assert result["regret"].isnull().all() and "all points tie" in result.attrs["notes"]
    assert "the decision reaches the loss only through the stream's data" in result.attrs["notes"]


def test_the_data_is_not_rebuilt_from_some_of_the_decisions():
    model = tracing.model_of(queue(), "float32")
    with pytest.raises(coco.InputError, match="all the decisions of one run"):
        draw_rows(model, np.zeros(2, np.uint32), 0, [1, 2, 4], np.zeros((3, 1)))


@pytest.mark.parametrize(
    ("step", "reacts", "params", "message"),
    [
        (lambda key, t, s, x: (s, s), False, None, "pass reacts=True"),
        (lambda key, t, s, x, p: (s, s), False, 1.0, "pass reacts=True"),
        (lambda key, t, s: (s, s), True, None, "no place for the decision"),
        (lambda key, t, s, params: (s, s), True, 1.0, "params come after x"),
        (serve, "yes", None, "reacts must be True or False"),
    ],
)
def test_a_step_that_does_not_fit_the_flag_is_refused(step, reacts, params, message):
    with pytest.raises(coco.InputError, match=message):
        stream = coco.Markov(lambda key: 0.0, step, reacts=reacts)
        coco.simulate(queue(stream=stream, params=params), Descent(), rounds=5)
