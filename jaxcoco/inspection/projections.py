"""Refusing a projection of the user's that does not give the nearest point.

One that merely lands in the set, as clipping and rescaling does, makes the rules step astray, and
makes the solver cut away the true x* and call another point optimal.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco import domains
from jaxcoco._common import precision, trees
from jaxcoco._common.capture import Captured, capture
from jaxcoco._common.fingerprint import Code
from jaxcoco._common.memory import quick_jit, recall
from jaxcoco.domains import Domain
from jaxcoco.errors import InputError
from jaxcoco.problem import blame

POINTS = 96
INEXACT = 1e-3  # of the set's size: the error that is allowed to a projection that iterates


@quick_jit
def _each_projected(project: Captured, like: Any, points: jax.Array) -> jax.Array:
    def flat(point: jax.Array) -> jax.Array:
        nearest = project(trees.unflatten(point, like))
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(nearest)])

    return jax.lax.map(flat, points)


def _captured(domain: Domain, dtype: Any) -> tuple[Captured, Any]:
    center = trees.cast(jax.tree.map(lambda leaf: np.asarray(leaf, float), domain.center), dtype)
    with blame("the domain's projection", getattr(domain, "projection", None)):
        return capture(domain.project, trees.shapes_of(center)), center


def _points_around(domain: Domain, count: int) -> np.ndarray:
    """At distances from a tenth of the diameter to twice it. Some lean one way in every entry."""
    rng, center = np.random.RandomState(0), trees.flatten(domain.center)
    directions = rng.normal(size=(count, len(center))) + rng.normal(size=(count, 1))
    lengths = float(domain.diameter) * np.geomspace(0.1, 2, count)
    return center + directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]


def outline(domain: Domain, dtype: Any) -> list[float]:
    """A few numbers, in diameters, that tell one set from another however it is written."""
    points = _points_around(domain, 8)
    with precision.using(dtype), jax.disable_jit(False):
        nearest = np.asarray(_each_projected(*_captured(domain, dtype), points.astype(dtype)))
    return (nearest @ np.cos(np.arange(1, points.shape[1] + 1)) / float(domain.diameter)).tolist()


def require_nearest(domain: Domain, dtype: Any) -> None:
    """P v is the nearest point just if (v − P v)·(u − P v) ≤ 0 for every u in the set."""

    def check(part: Domain) -> Domain:
        if not domains.is_users_own(part) or trees.is_traced(part):
            return part
        project, center = _captured(part, dtype)
        if not trees.is_traced(project):
            key = Code.of(project.code, jax.tree.leaves(project), center, float(part.diameter))
            recall(("nearest", key), lambda: _require_nearest(part, project, center), key)
        return part

    with precision.using(dtype), jax.disable_jit(False):
        domains.map_domains(check, domain)


def _require_nearest(domain: Domain, project: Captured, center: Any) -> None:
    dtype = trees.dtype_of(center)

    def nearest(points: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.asarray(_each_projected(project, center, points.astype(dtype)), float)

    points = _points_around(domain, POINTS)
    found = nearest(points)
    outward = points - found
    # Beside the other points' answers, those for points further out and further in along each line.
    others = np.vstack([found, *(nearest(found + step * outward) for step in (0.25, 4))])
    others = others[np.isfinite(others).all(axis=1)]
    if not len(others):
        return
    gains = outward @ others.T - np.sum(outward * found, axis=1, keepdims=True)
    size, distances = (
        np.linalg.norm(others - others[0], axis=1).max(),
        np.linalg.norm(outward, axis=1),
    )
    error = INEXACT * size + 64 * np.finfo(dtype).eps * np.linalg.norm(points, axis=1)
    excess = np.nan_to_num(gains.max(axis=1) - error * (size + distances))
    if excess.max() > 0:
        i = excess.argmax()
        move = others[gains[i].argmax()] - found[i]
        better = found[i] + move * min(1, gains[i].max() / (move @ move))
        raise InputError(
            "the domain's projection does not give the nearest point of a convex set: it moves one "
            f"point by {distances[i]:.6g}, though the set has a point only "
            f"{np.linalg.norm(points[i] - better):.6g} from it. Clipping and rescaling, or "
            "projecting onto two sets in turn, is no projection: solve for the nearest point, or "
            "keep a simpler domain and make the rest a constraint"
        )
