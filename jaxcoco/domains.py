"""The convex sets that decisions live in."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcoco._common import checks, trees
from jaxcoco._common.trees import Node, Tree, static
from jaxcoco.errors import InputError

MOST_PAIRED = 64  # entries that are compared pair by pair; more are sorted
FAR = 1024  # diameters: a longer step would lose more to float32's rounding than it gains


class Domain(Node):
    """A bounded convex set with `project(x)`, a `diameter` and a `center`.

    Subclass it with the set's numbers as fields. `bounds`, `equalities` and `inequalities` only
    help the comparator's solver along.

    Examples:
        >>> import jaxcoco as coco
        >>> import jax.numpy as jnp
        >>> class Interval(coco.Domain):
        ...     center, diameter = 0.0, 2.0
        ...     def project(self, x):
        ...         return jnp.clip(x, -1, 1)
        >>> float(Interval().project(3.0))
        1.0

    References:
        docs/extending.md, "Adding a domain".
    """

    _loops: bool = static(default=True, init=False)
    _hasty: bool = static(default=False, init=False)

    if TYPE_CHECKING:  # `diameter` and `center` are fields of some domains and properties of others

        def __getattr__(self, name: str) -> Any: ...

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # Another projection makes another set, for which a parent's closed forms would be wrong.
        for name in ("factor_norms", "factor_diameters", "linear_minimum"):
            if "project" in vars(cls) and name not in vars(cls):
                setattr(cls, name, getattr(Domain, name))

    def project(self, x: Tree) -> Tree:
        """The point of the set that is nearest to x in the Euclidean norm."""
        raise NotImplementedError

    def factor_norms(self, v: Tree) -> Tree:
        """The length of v in each factor, a part of the set that projects independently."""
        return trees.safe_sqrt(trees.squared_norm(v))

    def factor_diameters(self) -> Tree:
        """The diameter of each factor, laid out as `factor_norms` gives them."""
        return self.diameter

    def linear_minimum(self, slope: Tree) -> jax.Array:
        """The least slope · (x − center) in the set.

        From a projection alone it is a lower bound, within |slope| · diameter / 4096.
        """
        center = trees.cast(self.center, trees.dtype_of(slope))
        length = trees.safe_sqrt(trees.squared_norm(slope))
        step = trees.safe_ratio(FAR * self.diameter, length)
        lowest = self.project(trees.add_scaled(self.project(center), -step, slope))
        found = trees.dot(slope, trees.add_scaled(lowest, -1, center))
        return found - length * self.diameter / (4 * FAR)

    def point(self, name: str, x: Tree) -> Tree:
        """What a user typed as a decision, in arrays."""
        return checks.point(name, x)

    def shaped_like(self, x: Tree) -> "Domain":
        """The same set, with scalar bounds spread over a decision of this shape."""
        return self

    def bounds(self) -> tuple[Tree, Tree]:
        """The lower and upper corners of a box that holds the set."""
        return _around(self.center, self.diameter)

    def equalities(self, x: Tree) -> list[jax.Array]:
        """Values that are 0 whenever x is in the set."""
        return []

    def inequalities(self, x: Tree) -> list[jax.Array]:
        """Values that are at most 0 whenever x is in the set."""
        return []


def _around(center: Tree, reach: Any) -> tuple[Tree, Tree]:
    return jax.tree.map(lambda c: c - reach, center), jax.tree.map(lambda c: c + reach, center)


def _floating(x: Tree) -> Tree:
    if isinstance(x, list | tuple) and all(isinstance(entry, int | float) for entry in x):
        x = np.array(x, float)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), x)


def _spread(value: Tree, x: Tree) -> Tree:
    """Broadcast a scalar, or a prefix of x's pytree, to the shapes and dtypes of x."""

    def fit(part: Any, leaf: Any) -> Any:
        xp = np if isinstance(leaf, np.ndarray) and not trees.is_traced(part) else jnp
        return xp.broadcast_to(xp.asarray(part, leaf.dtype), leaf.shape)

    try:
        return jax.tree.map(fit, jax.tree.broadcast(value, x), x)
    except ValueError:
        shapes = [jax.tree.map(np.shape, tree) for tree in (value, x)]
        raise InputError(f"the domain's shape {shapes[0]} does not fit {shapes[1]}") from None


def _clip(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """`jnp.clip` in a fifth of the instructions, as no bound is NaN. Its slope at a tie is 1."""
    x = jnp.where(x < lower, lower, x)
    return jnp.where(x > upper, upper, x)


def _detail(tree: Tree) -> tuple[int, ...]:
    """Orders two bounds, so that the coarser is spread over the finer."""
    leaves = jax.tree.leaves(tree)
    return len(leaves) + (not hasattr(tree, "shape")), sum(leaf.size + leaf.ndim for leaf in leaves)


def _threshold(v: jax.Array, mass: Any, loops: bool) -> jax.Array:
    """max(v − θ, 0), with θ such that it sums to `mass`.

    θ is the largest `level` of any set of leading entries. With `loops`, Michelot's method rises to
    it, usually in two or three passes, which suits a CPU. Without, every such set is tried.
    """
    v = v - jax.lax.stop_gradient(v.max())  # else a large common offset swallows the differences

    def level(v: jax.Array, mass: Any, kept: jax.Array) -> jax.Array:
        return (jnp.where(kept, v, 0).sum(-1) - mass) / kept.astype(v.dtype).sum(-1)

    if not loops and len(v) <= MOST_PAIRED:
        return jnp.maximum(v - level(v, mass, v >= v[:, None]).max(), 0)
    if not loops:
        levels = (jnp.sort(v, descending=True).cumsum() - mass) / (1 + jnp.arange(len(v)))
        return jnp.maximum(v - levels.max(), 0)
    fixed = jax.lax.stop_gradient((v, mass))
    floor = jnp.asarray(-fixed[1], v.dtype)
    theta, _ = jax.lax.while_loop(
        lambda pair: pair[1] > pair[0],
        lambda pair: (pair[1], level(*fixed, fixed[0] > pair[1])),
        (floor, level(*fixed, fixed[0] > floor)),
    )
    return jnp.maximum(v - level(v, mass, v > theta), 0)  # once more, for autodiff's sake


def is_users_own(domain: Domain) -> bool:
    """Whether its projection and its diameter are the user's word."""
    return type(domain) is CustomDomain or type(domain).__module__ != __name__


def map_domains(fn: Callable[[Any], Any], domain: Domain) -> Domain:
    """The domain with `fn` applied to each of its parts that is not a Product."""
    if isinstance(domain, Product):
        return trees.unchecked(domain, parts=domain._map(lambda part: map_domains(fn, part)))
    return fn(domain)


def without_loops(domain: Domain) -> Domain:
    """The same set, with a projection whose amount of work does not depend on the point."""
    return map_domains(lambda part: trees.unchecked(part, _loops=False), domain)


def in_haste(domain: Domain) -> Domain:
    """The same set, with a quicker projection: not for autodiff, and NaN where it overflows."""
    return map_domains(lambda part: trees.unchecked(part, _hasty=True), domain)


class Box(Domain):
    """The decisions x with lower ≤ x ≤ upper in every entry.

    Args:
        lower: The least values, as an array or a pytree. A scalar applies to every entry, and if
            both bounds are scalars the problem's `start` gives the shape.
        upper: The greatest values, likewise.

    Examples:
        >>> import jaxcoco as coco
        >>> coco.Box(0, [1, 2]).project([-1.0, 3.0]).tolist()
        [0.0, 2.0]

    References:
        docs/api.md, "Problem".
    """

    lower: Tree
    upper: Tree

    def __post_init__(self) -> None:
        lower, upper = checks.point("lower", self.lower), checks.point("upper", self.upper)
        like = max(lower, upper, key=_detail)
        self._set(lower=_spread(lower, like), upper=_spread(upper, like))
        if not trees.is_traced(self):
            widths = trees.flatten(self.upper) - trees.flatten(self.lower)
            if (widths < 0).any():
                raise InputError(f"Box has lower > upper at entry {np.argmin(widths)}")
            if not widths.any():
                raise InputError(
                    "Box has lower = upper everywhere, but its diameter must be above 0"
                )

    @property
    def center(self) -> Tree:
        """The point midway between the bounds."""
        return jax.tree.map(lambda low, high: (low + high) / 2, self.lower, self.upper)

    @property
    def diameter(self) -> float:
        """The Euclidean distance between the two corners."""
        widths = jax.tree.leaves(trees.add_scaled(self.upper, -1, self.lower))
        return sum((width**2).sum() for width in widths) ** 0.5

    def project(self, x: Tree) -> Tree:
        x = _floating(x)
        clip: Callable = _clip if self._hasty else jnp.clip
        return jax.tree.map(clip, x, _spread(self.lower, x), _spread(self.upper, x))

    def factor_norms(self, v: Tree) -> Tree:
        return jax.tree.map(jnp.abs, v)

    def factor_diameters(self) -> Tree:
        return jax.tree.map(lambda low, high: high - low, self.lower, self.upper)

    def linear_minimum(self, slope: Tree) -> jax.Array:
        return -trees.dot(self.factor_norms(slope), _spread(self.factor_diameters(), slope)) / 2

    def shaped_like(self, x: Tree) -> "Box":
        return Box(_spread(self.lower, x), _spread(self.upper, x))

    def bounds(self) -> tuple[Tree, Tree]:
        return self.lower, self.upper


class _NormBall(Domain):
    center: Tree
    radius: float

    def __post_init__(self) -> None:
        radius = checks.number("radius", self.radius, sweep=False)
        self._set(center=checks.point("center", self.center), radius=radius)

    @property
    def diameter(self) -> float:
        """The largest Euclidean distance within the ball: twice the radius."""
        return 2 * self.radius

    def shaped_like(self, x: Tree) -> Domain:
        return self.replace(center=_spread(self.center, x))

    def bounds(self) -> tuple[Tree, Tree]:
        return _around(self.center, self.radius)

    def _offset(self, x: Tree) -> Tree:
        return jax.tree.map(jnp.subtract, x, _spread(self.center, x))


class Ball(_NormBall):
    """The decisions x with |x − center| ≤ radius, in the Euclidean norm of the whole pytree.

    Args:
        center: An array or a pytree. A scalar is spread over the shape of the problem's `start`.
        radius: A number above 0.

    Examples:
        >>> import jaxcoco as coco
        >>> [round(v, 3) for v in coco.Ball([0, 0], 1).project([3.0, 4.0]).tolist()]
        [0.6, 0.8]

    References:
        docs/api.md, "Problem".
    """

    def project(self, x: Tree) -> Tree:
        x = _floating(x)
        offset = self._offset(x)
        if self._hasty:
            in_radii = jax.tree.map(lambda leaf: leaf * (1 / self.radius), offset)
            radii = jnp.sqrt(trees.squared_norm(in_radii))
            share = 1 / radii + 0 * radii  # NaN after an overflow
            return trees.select(
                radii <= 1, x, trees.add_scaled(_spread(self.center, x), share, offset)
            )
        # Measured in units of the l1 norm, so that the squares cannot overflow.
        unit = jnp.maximum(trees.total(jax.tree.map(jnp.abs, offset)), self.radius)
        inverse = jax.lax.stop_gradient(1 / unit)
        offset = jax.tree.map(lambda leaf: leaf * inverse, offset)
        length = trees.safe_sqrt(trees.squared_norm(offset))
        shrunk = trees.add_scaled(
            _spread(self.center, x), trees.safe_ratio(self.radius, length), offset
        )
        return trees.select(length > self.radius * inverse, shrunk, x)

    def linear_minimum(self, slope: Tree) -> jax.Array:
        return -self.radius * self.factor_norms(slope)

    def inequalities(self, x: Tree) -> list[jax.Array]:
        return [trees.squared_norm(self._offset(x)) / self.radius**2 - 1]


class L1Ball(_NormBall):
    """The decisions x with Σ |x − center| ≤ radius, summed over every entry of the pytree.

    Args:
        center: An array or a pytree. A scalar is spread over the shape of the problem's `start`.
        radius: A number above 0.

    Examples:
        >>> import jaxcoco as coco
        >>> coco.L1Ball([0, 0], 1).project([2.0, 0.5]).tolist()  # small entries become 0
        [1.0, 0.0]

    References:
        docs/api.md, "Problem".
    """

    def project(self, x: Tree) -> Tree:
        x = _floating(x)
        offset = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(self._offset(x))])
        sizes = _threshold(jnp.abs(offset), self.radius, self._loops)
        shrunk = trees.unflatten(jnp.sign(offset) * sizes, x)
        outside = jnp.abs(offset).sum() > self.radius
        return trees.select(outside, jax.tree.map(jnp.add, _spread(self.center, x), shrunk), x)

    def linear_minimum(self, slope: Tree) -> jax.Array:
        steepest = [jnp.abs(leaf).max(initial=0) for leaf in jax.tree.leaves(slope)]
        return -self.radius * jnp.stack(steepest).max()

    def inequalities(self, x: Tree) -> list[jax.Array]:
        return [trees.total(jax.tree.map(jnp.abs, self._offset(x))) / self.radius - 1]


class Simplex(Domain):
    """The vectors whose entries are at least 0 and sum to 1.

    Args:
        dimension: The number of entries, at least 2.

    Examples:
        >>> import jaxcoco as coco
        >>> coco.Simplex(2).project([1.0, 0.5]).tolist()
        [0.75, 0.25]

    References:
        docs/api.md, "Problem".
    """

    dimension: int = static()

    def __post_init__(self) -> None:
        self._set(dimension=checks.count("dimension", self.dimension, least=2))

    @property
    def center(self) -> np.ndarray:
        """The vector of equal weights."""
        return np.full(self.dimension, 1 / self.dimension)

    @property
    def diameter(self) -> float:
        """The distance between two corners, √2."""
        return 2**0.5

    def project(self, x: Tree) -> jax.Array:
        x = _floating(x)
        if jnp.shape(x) != (self.dimension,):
            raise InputError(f"Simplex({self.dimension}) cannot project the shape {jnp.shape(x)}")
        return _threshold(x, 1.0, self._loops)

    def linear_minimum(self, slope: Tree) -> jax.Array:
        return slope.min() - slope.mean()

    def bounds(self) -> tuple[Tree, Tree]:
        return np.zeros(self.dimension), np.ones(self.dimension)

    def equalities(self, x: Tree) -> list[jax.Array]:
        return [x.sum() - 1]


class Product(Domain):
    """A domain for each part of a decision that is a pytree.

    Args:
        parts: A pytree of domains. A decision has the same structure.

    Examples:
        >>> import jaxcoco as coco
        >>> domain = coco.Product({"weights": coco.Simplex(2), "level": coco.Box(0, 1)})
        >>> x = domain.project({"weights": [1.0, 0.5], "level": 3.0})
        >>> x["weights"].tolist(), float(x["level"])
        ([0.75, 0.25], 1.0)

    References:
        docs/api.md, "Problem".
    """

    parts: Tree

    def __post_init__(self) -> None:
        parts = jax.tree.leaves(self.parts, is_leaf=_is_domain)
        if not parts or not all(map(_is_domain, parts)):
            raise InputError(f"Product takes a pytree of domains, not {self.parts!r:.80}")

    def _map(self, fn: Callable, *x: Tree) -> Tree:
        return jax.tree.map(fn, self.parts, *x, is_leaf=_is_domain)

    @property
    def center(self) -> Tree:
        """The pytree of the parts' centres."""
        return self._map(lambda part: part.center)

    @property
    def diameter(self) -> float:
        """The root of the sum of the parts' squared diameters."""
        return sum(jax.tree.leaves(self._map(lambda part: part.diameter**2))) ** 0.5

    def project(self, x: Tree) -> Tree:
        return self._map(lambda part, piece: part.project(piece), x)

    def factor_norms(self, v: Tree) -> Tree:
        return self._map(lambda part, piece: part.factor_norms(piece), v)

    def factor_diameters(self) -> Tree:
        return self._map(lambda part: part.factor_diameters())

    def linear_minimum(self, slope: Tree) -> jax.Array:
        return trees.total(self._map(lambda part, piece: part.linear_minimum(piece), slope))

    def point(self, name: str, x: Tree) -> Tree:
        try:
            return self._map(lambda part, piece: part.point(name, piece), x)
        except ValueError as error:
            raise InputError(f"{name} does not fit the parts of the Product: {error}") from None

    def shaped_like(self, x: Tree) -> "Product":
        return Product(self._map(lambda part, piece: part.shaped_like(piece), x))

    def bounds(self) -> tuple[Tree, Tree]:
        return self._map(lambda part: part.bounds()[0]), self._map(lambda part: part.bounds()[1])

    def equalities(self, x: Tree) -> list[jax.Array]:
        return jax.tree.leaves(self._map(lambda part, piece: part.equalities(piece), x))

    def inequalities(self, x: Tree) -> list[jax.Array]:
        return jax.tree.leaves(self._map(lambda part, piece: part.inequalities(piece), x))


def _is_domain(value: Any) -> bool:
    return isinstance(value, Domain)


class CustomDomain(Domain):
    """A bounded convex set of your own, given by its projection.

    Args:
        projection: A JAX function from a point to the nearest one in the set, in the Euclidean
            norm.
        diameter: The largest Euclidean distance between two points of the set.
        center: A point inside the set, which gives decisions their shape and is the default start.

    Examples:
        >>> import jaxcoco as coco
        >>> import jax.numpy as jnp
        >>> diagonal = coco.CustomDomain(
        ...     lambda x: jnp.full(2, x.mean().clip(0, 1)), diameter=2**0.5, center=[0.5, 0.5]
        ... )
        >>> diagonal.project([0.0, 0.5]).tolist()
        [0.25, 0.25]

    References:
        docs/api.md, "Problem".
    """

    projection: Callable[[Tree], Tree] = static()
    diameter: float
    center: Tree

    def __post_init__(self) -> None:
        if not callable(self.projection):
            raise InputError(f"projection must be a function of x, not {self.projection!r:.80}")
        diameter = checks.number("diameter", self.diameter, sweep=False)
        self._set(diameter=diameter, center=checks.point("center", self.center))

    def project(self, x: Tree) -> Tree:
        x = _floating(x)
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), self.projection(x), x)
