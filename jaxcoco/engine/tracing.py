"""What tracing a problem and an algorithm tells about them, before anything runs."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from jaxcoco import checks, trees
from jaxcoco.algorithms.base import Context, Duals, Feedback, check_fit
from jaxcoco.algorithms.lagrangian import Lagrangian
from jaxcoco.engine import draws
from jaxcoco.engine.fingerprint import Memo, Pinned, digest, equations
from jaxcoco.engine.subgradients import observe
from jaxcoco.errors import InputError
from jaxcoco.problem import CONSTANTS, Problem, blame
from jaxcoco.sweep import Sweep
from jaxcoco.trees import Tree

MOST_ROUNDS = 2_000_000_000  # rounds are counted in 32 bits


class Uses(NamedTuple):
    """What a value may depend on: the key, the round, the decision that an adversary sees."""

    key: bool
    t: bool
    decision: bool


class Traits(NamedTuple):
    identity: str  # a hash of what the problem's functions compute
    threefry: bool  # whether the stream needs JAX's default kind of key
    data: Tree  # the shapes of one round's data
    constraint_shape: tuple[int, ...]
    leaf_uses: tuple[Uses, ...]  # for each leaf of the data
    loss_reads: tuple[bool, ...]  # for each leaf of the data, whether the loss depends on it
    constraint_reads: tuple[bool, ...]
    affine_loss: bool
    affine_constraint: bool

    def uses(self, *masks: tuple[bool, ...]) -> Uses:
        read = [uses for mask in masks for uses in itertools.compress(self.leaf_uses, mask)]
        return Uses(*map(any, zip(Uses(False, False, False), *read, strict=True)))

    @property
    def data_uses(self) -> Uses:
        return self.uses(self.loss_reads, self.constraint_reads)

    @property
    def constraint_uses(self) -> Uses:
        return self.uses(self.constraint_reads)

    @property
    def constraints(self) -> int:
        return int(np.prod(self.constraint_shape))

    @property
    def data_size(self) -> int:
        return max(1, sum(leaf.size for leaf in jax.tree.leaves(self.data)))

    def pin(self, problem: Problem) -> Pinned:
        return Pinned(bare(problem), self.identity)


def bare(problem: Problem) -> Problem:
    """The problem with a start, and without the fields that do not enter its functions."""
    cleared = dict.fromkeys((*CONSTANTS, "comparator"))
    return trees.unchecked(problem, start=problem.first_decision, **cleared)


def context_of(problem: Problem, constraints: int, horizon: Any) -> Context:
    constants = {name: getattr(problem, name) for name in CONSTANTS}
    return Context(
        problem.domain,
        **constants,
        constraints=constraints,
        horizon=horizon,
        equalities=problem.equalities,
    )


def check_rounds(problem: Problem, rounds: Any) -> int:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a jaxcoco.Problem, not {problem!r:.80}")
    rounds = checks.count("rounds", rounds)
    if rounds > MOST_ROUNDS:
        raise InputError(f"rounds is {rounds:,}, but the limit is {MOST_ROUNDS:,}: lower rounds")
    rows = problem.stream and problem.stream.length
    if rows and rounds > rows:
        raise InputError(
            f"rounds is {rounds:,}, but Replay has only {rows:,} rows: lower rounds, or use "
            "Bootstrap"
        )
    return rounds


def refuse_sweeps(caller: str, remedy: str, *holders: Tree) -> None:
    if any(isinstance(leaf, Sweep) for leaf in jax.tree.leaves(holders)):
        raise InputError(f"{caller} takes no Sweep: give one value, or use {remedy}")


def shapes_of(tree: Tree) -> Tree:
    """Shapes and dtypes as the current precision will see them."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), tree)


_traits, _algorithms = Memo(256), Memo(256)


def traits_of(problem: Problem, threefry: bool = False) -> Traits:
    """Trace a problem without sweeps in the current precision, and raise on any mistake in it."""
    if problem.stream is None:
        raise InputError("the problem has no stream to draw its data from")
    problem = shapes_of(bare(problem))
    key = jax.ShapeDtypeStruct((), _key_dtype(threefry))
    t = jax.ShapeDtypeStruct((), np.int32)

    def draw(key: jax.Array, t: jax.Array, x: Tree, problem: Problem) -> Tree:
        return problem.draw(key, t, x)

    def values(z: Tree, problem: Problem) -> tuple:
        x = problem.start
        return (
            problem.f(x, z),
            problem.g(x, z),
            problem.expected_constraint and problem.expected_g(x),
            problem.project(x),
        )

    def gradients(x: Tree, z: Tree, problem: Problem) -> tuple:
        feedback = observe(problem, x, z, 1)
        return (
            feedback.loss_grad,
            feedback.constraint_grad,
            problem.expected_constraint and jax.jacrev(problem.expected_g)(x),
        )

    try:
        drawn, data = jax.make_jaxpr(draw, return_shape=True)(key, t, problem.start, problem)
    except InputError as error:
        if threefry or "threefry" not in str(error):
            raise
        return traits_of(problem, threefry=True)
    data = shapes_of(data)
    evaluated, (_, g, expected, _) = jax.make_jaxpr(values, return_shape=True)(data, problem)
    m = g.size
    if expected is not None and expected.size != m:
        raise InputError(
            f"expected_constraint gives {expected.size} values, but constraint gives {m}"
        )
    if max(problem.equalities, default=0) >= m:
        raise InputError(
            f"equalities is {problem.equalities}, but the constraints are 0 to {m - 1}"
        )
    derived = functools.cache(lambda: jax.make_jaxpr(gradients)(problem.start, data, problem))
    custom = any(eqn.primitive.name.startswith("custom_") for eqn in equations(evaluated.jaxpr))
    layout = (
        list(trees.by_path((problem, data))),
        problem.setting,
        problem.equalities,
        str(problem.stream),
    )
    identity = digest(drawn, evaluated, custom and derived(), layout)

    def dependence() -> tuple:
        leaves = len(jax.tree.leaves(data))
        pieces = len(jax.tree.leaves(problem.start))

        def inputs_of(traced: Any, outputs: range) -> list[bool]:
            return dce_jaxpr(traced.jaxpr, [i in outputs for i in range(len(traced.out_avals))])[1]

        used = [inputs_of(drawn, range(i, i + 1)) for i in range(leaves)]
        uses = tuple(Uses(each[0], each[1], any(each[2 : 2 + pieces])) for each in used)
        reads = [tuple(inputs_of(evaluated, range(i, i + 1))[:leaves]) for i in (0, 1)]
        affine = [not any(inputs_of(derived(), range(i, i + pieces))[:pieces]) for i in (0, pieces)]
        return uses, *reads, *affine

    return Traits(identity, threefry, data, g.shape, *_traits.get(identity, dependence))


def _key_dtype(threefry: bool) -> Any:
    return jax.random.key_dtype("threefry2x32" if threefry else draws.PHILOX)


def trace_algorithm(algorithm: Any, x: Tree, context: Context) -> str:
    """Check an algorithm against the contract, and hash what it computes."""
    check_fit(algorithm, context)
    # Our own rules need tracing only once, unless they hold an optimiser. The projection that they
    # call is part of the problem's identity.
    if type(algorithm).__module__.startswith("jaxcoco.algorithms") and not isinstance(
        algorithm, Lagrangian
    ):
        leaves, structure = jax.tree.flatten(shapes_of((algorithm, x, context)))
        return _algorithms.get(
            (structure, *leaves), lambda: _trace_algorithm(algorithm, x, context)
        )
    return _trace_algorithm(algorithm, x, context)


def _trace_algorithm(algorithm: Any, x: Tree, context: Context) -> str:
    def first_round(algorithm: Any, x: Tree, context: Context, feedback: Feedback) -> Tree:
        with blame(f"{type(algorithm).__name__}.init", algorithm.init):
            state = algorithm.init(x, context)
            if shapes_of(getattr(state, "x", None)) != shapes_of(x):
                raise InputError("must return a state whose attribute `x` is the decision")
            if any(map(trees.is_key, jax.tree.leaves(state))):
                raise InputError("must keep a random key as jax.random.key_data(key)")
        with blame(f"{type(algorithm).__name__}.step", algorithm.step):
            after, duals = algorithm.step(state, feedback, context)
            if shapes_of(after) != shapes_of(state):
                raise InputError("must keep the structure, shapes and dtypes of its state")
            if shapes_of(tuple(duals)) != shapes_of((feedback.constraint,) * 2):
                raise InputError(
                    "must return (state, Duals(queue, multiplier)), both of shape (m,)"
                )
        return state, after, Duals(*duals)

    x, m = shapes_of(x), context.constraints
    scalar: Any = jax.ShapeDtypeStruct((), trees.dtype_of(x))
    vector = scalar.update(shape=(m,))
    rows = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((m, *leaf.shape), leaf.dtype), x)
    arguments = (
        shapes_of(algorithm),
        x,
        shapes_of(context),
        Feedback(scalar, scalar, x, vector, rows),
    )
    traced, outputs = jax.make_jaxpr(first_round, return_shape=True)(*arguments)
    return digest(traced, list(trees.by_path((algorithm, outputs))))
