"""What an algorithm sees of one round."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxcoco._common import trees
from jaxcoco._common.jacobian import Jacobian
from jaxcoco._common.trees import Tree
from jaxcoco.errors import InputError

# What a Feedback holds beside its fields, and the fields whose change outdates it.
EXTRAS = {
    "_jacobian": {"constraint_grad"},
    "_loss_at": {"loss", "loss_grad"},
    "_constraint_at": {"constraint", "constraint_grad"},
    "_key": set(),
}
REBUILT = "A Feedback also loses it when it is built anew, or is an argument of jit, cond or vmap"
NO_FUNCTIONS = "as_optax has only their values and gradients: use Learner, rollout or simulate"


class _FeedbackFields(NamedTuple):
    t: jax.Array
    loss: jax.Array
    loss_grad: Tree
    constraint: jax.Array
    constraint_grad: Tree


class Feedback(_FeedbackFields):
    """What a learner sees of one round, at the decision that it played.

    In a run it also gives the round's functions at other points, through `loss_at` and
    `constraint_at`, and a random `key`. They cost nothing unless they are used.

    Args:
        t: The round, counted from 1, as a float.
        loss: The value of the loss f, a scalar.
        loss_grad: ∇f, shaped like the decision.
        constraint: The values of the m constraints g_k, of shape (m,) even if m is 1.
        constraint_grad: Each ∇g_k, shaped like the decision with a leading axis of size m.

    Examples:
        >>> import jaxcoco as coco
        >>> import numpy as np
        >>> feedback = coco.Feedback(
        ...     t=1.0, loss=-0.5, loss_grad=np.array([-1.0, 0.0]),
        ...     constraint=np.array([0.25]), constraint_grad=np.array([[1.0, 2.0]]),
        ... )
        >>> feedback.lagrangian_grad(np.array([3.0])).tolist()
        [2.0, 6.0]

    References:
        docs/extending.md, "Adding an algorithm".
    """

    # These are no fields, so that a Feedback is still built from five values and unpacks to five.
    # With many constraints, the methods use `_jacobian` in place of all of `constraint_grad`.
    _jacobian: Jacobian | None = None
    _loss_at: Callable | None = None
    _constraint_at: Callable | None = None
    _key: Callable | None = None

    def _replace(self, **changes: Any) -> "Feedback":  # type: ignore[override]
        copy = super()._replace(**changes)
        vars(copy).update({k: a for k, a in vars(self).items() if not EXTRAS[k] & set(changes)})
        return copy

    def loss_at(self, x: Tree) -> jax.Array:
        """The round's loss at another decision. `jax.grad` gives its gradient there."""
        if self._loss_at is None:
            raise InputError(f"asks for the round's loss, but {NO_FUNCTIONS}. {REBUILT}")
        return self._loss_at(x)

    def constraint_at(self, x: Tree) -> jax.Array:
        """The round's constraints at another decision, of shape (m,)."""
        if self._constraint_at is None:
            raise InputError(f"asks for the round's constraint, but {NO_FUNCTIONS}. {REBUILT}")
        return self._constraint_at(x)

    @property
    def key(self) -> jax.Array:
        """A random key for this round of this run, independent of the data's."""
        if self._key is None:
            raise InputError(f"asks for a random key, which only a run gives. {REBUILT}")
        return self._key()

    def in_round(self, t: jax.Array) -> "Feedback":
        """The same feedback for a rule whose own clock shows t."""
        return self._replace(t=t)

    def positive_part(self) -> "Feedback":
        """Feedback on max(g, 0) in place of each constraint g."""
        grad = jax.vmap(lambda g, row: jax.tree.map(lambda leaf: jnp.where(g > 0, leaf, 0), row))
        part = self._replace(
            constraint=jnp.maximum(self.constraint, 0),
            constraint_grad=grad(self.constraint, self.constraint_grad),
        )
        part._jacobian = self._jacobian and self._jacobian.masked(self.constraint > 0)
        part._constraint_at = lambda x: jax.nn.relu(self.constraint_at(x))
        return part

    def largest(self) -> tuple["Feedback", jax.Array]:
        """Feedback on the largest constraint alone, and a one-hot mark of which it is."""
        g = self.constraint
        mark = (jnp.arange(len(g)) == g.argmax()).astype(g.dtype)
        grad = jax.tree.map(lambda leaf: leaf[None], self.lagrangian_grad(mark, loss_weight=0))
        one = self._replace(constraint=g.max(keepdims=True), constraint_grad=grad)
        one._constraint_at = lambda x: self.constraint_at(x).max(keepdims=True)
        return one, mark

    def worst(self) -> tuple["Feedback", jax.Array]:
        """`largest`, floored at 0."""
        one, mark = self.largest()
        return one.positive_part(), mark

    def lagrangian_grad(self, multiplier: jax.Array, loss_weight: ArrayLike = 1) -> Tree:
        """The gradient of loss_weight · f + Σ_k multiplier_k g_k, for loss f and constraints g."""
        if self._jacobian:
            weighted = self._jacobian.weighted(multiplier)
        else:
            weighted = jax.tree.map(
                lambda dg: (multiplier.reshape(-1, *[1] * (dg.ndim - 1)) * dg).sum(axis=0),
                self.constraint_grad,
            )
        return jax.tree.map(lambda df, dg: loss_weight * df + dg, self.loss_grad, weighted)

    def squared_constraint_grad(self) -> jax.Array:
        """The squared norm of each constraint's gradient, of shape (m,)."""
        if self._jacobian:
            return self._jacobian.squared_norms
        return jax.vmap(trees.squared_norm)(self.constraint_grad)

    def constraint_slopes(self, move: Tree) -> jax.Array:
        """The inner product of each constraint's gradient with `move`, of shape (m,)."""
        if self._jacobian:
            return self._jacobian.slopes(move)
        return jax.vmap(trees.dot, (0, None))(self.constraint_grad, move)


def equipped(feedback: Feedback, f: Callable | None, g: Callable | None, key: Callable) -> Feedback:
    """The feedback with the round's functions, and with a function that makes its key."""
    copy = feedback._replace()
    copy._loss_at, copy._constraint_at, copy._key = f, g, key
    return copy


def made_up(feedback: Feedback, x: Tree) -> Feedback:
    """The feedback with its tangents at x for functions, to try an algorithm without a problem."""
    return equipped(
        feedback,
        lambda y: feedback.loss + trees.dot(feedback.loss_grad, trees.add_scaled(y, -1, x)),
        lambda y: feedback.constraint + feedback.constraint_slopes(trees.add_scaled(y, -1, x)),
        lambda: jax.random.key(feedback.t.astype("int32"), impl="threefry2x32"),
    )
