"""Problems and helpers that several test files use."""

import contextlib
import warnings
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxcoco as coco
from jaxcoco._compiler.llvm import machine
from jaxcoco.checks import tracing
from jaxcoco.comparator import best_point


def solved(problem, rounds=1):
    return best_point.before_run(problem, tracing.model_of(problem, float), rounds, None)


def quietly(*arguments, **options):
    """simulate, for tests that are not about its warnings."""
    with warnings.catch_warnings(action="ignore", category=coco.CocoWarning):
        return coco.simulate(*arguments, **options)


@contextlib.contextmanager
def compilations():
    """Collects the name of everything that XLA or the `lanes` engine compiles inside the block."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)

    def assembled(*arguments, original=machine.assembled):
        names.append("jaxcoco_kernel")
        return original(*arguments)

    try:
        with mock.patch.object(machine, "assembled", assembled):
            yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


class Place(NamedTuple):
    x: object


class Erratic(coco.Algorithm):
    """Jumps about, and reports multipliers of any size and sign that depend on the round's g."""

    def init(self, x, context):
        return Place(x)

    def step(self, state, feedback, context):
        x = context.domain.project(state.x + jnp.sin(feedback.t * state.x + feedback.t))
        multiplier = feedback.constraint * jnp.exp(8 * jnp.cos(feedback.t))
        return Place(x), coco.Duals(multiplier, multiplier)


def budget(**changes):
    return coco.catalog.scalar_budget().replace(**changes)


def waves(m=1):
    """The deterministic problem of the reference values."""
    i = np.arange(1, 4)

    def constraint(x, t):
        first = (0.5 + 0.5 * jnp.cos(0.7 * (i + 1) * t)) @ x - 0.4
        return first if m == 1 else jnp.stack([first, x[0] - x[1] - 0.2 * jnp.sin(3 * t)])

    return coco.Problem(
        loss=lambda x, t: 0.5 * jnp.sum((x - 0.5 - 0.4 * jnp.sin(i * t)) ** 2),
        constraint=constraint,
        stream=coco.Sampled(lambda key, t: t * 1.0),
        domain=coco.Box(np.zeros(3), np.ones(3)),
        loss_lipschitz=3**0.5,
        constraint_lipschitz=3**0.5,
        constraint_bound=2.6,
        comparator=False,
    )


def random_rows(seed, rounds=300, d=4, m=2):
    rng = np.random.default_rng(seed)
    return {
        "target": rng.uniform(0, 1, (rounds, d)),
        "normal": rng.uniform(-0.3, 1, (rounds, m, d)),
        "limit": rng.uniform(0, 0.8, (rounds, m)),
    }


def quadratic(rows, **changes):
    """½|x − target|² on the unit box, under linear constraints that x = 0 always meets."""
    d = rows["target"].shape[1]
    fields = {
        "loss": lambda x, z: 0.5 * jnp.sum((x - z["target"]) ** 2),
        "constraint": lambda x, z: z["normal"] @ x - z["limit"],
        "stream": coco.Replay(rows),
        "domain": coco.Box(np.zeros(d), np.ones(d)),
        "loss_lipschitz": d**0.5,
        "constraint_lipschitz": d**0.5,
        "constraint_bound": d,
        "comparator": False,
    }
    return coco.Problem(**fields | changes)


ROWS = random_rows(0, 60)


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
