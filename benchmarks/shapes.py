"""Ordinary shapes of problem, each with its constants given and no comparator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcoco as coco


class Shape(NamedTuple):
    problem: coco.Problem
    seeds: int
    rounds: int


def problem(loss, constraint, stream, domain):
    stream = coco.Sampled(stream) if callable(stream) else stream
    return coco.Problem(loss, constraint, stream, domain, 1e3, 1e3, 1e3, comparator=False)


def random(*shape):
    return np.random.default_rng(0).standard_normal(shape, "float32") / shape[-1] ** 0.5


def box(*shape):
    return coco.Box(-np.ones(shape), 1)


def normal(*shape):
    return lambda key, t: jax.random.normal(key, shape)


def distance(x, z):
    return jnp.sum((x - z) ** 2)


def quadratic(d):
    return problem(distance, lambda x, z: z @ x - 1, normal(d), box(d))


def log_losses(x, z):
    return jax.nn.softplus(-z[1] * (z[0] @ x))


def logistic(d, rows=20_000):
    table = random(rows, d), np.sign(random(rows))
    return problem(
        log_losses,
        lambda x, z: (z[0] @ x) ** 2 - 0.5,
        coco.Bootstrap(table),
        coco.Ball(np.zeros(d), 3),
    )


def batch_of(size, *columns):
    columns = list(map(jnp.asarray, columns))

    def draw(key, t):
        index = jax.random.randint(key, (size,), 0, len(columns[0]))
        return [column[index] for column in columns]

    return draw


def batches(size, d, rows=20_000):
    return problem(
        lambda x, z: log_losses(x, z).mean(),
        lambda x, z: (z[0] @ x).mean() - 0.1,
        batch_of(size, random(rows, d), np.sign(random(rows))),
        coco.Ball(np.zeros(d), 3),
    )


def limit_for_each_group(losses, count, size, table, domain):
    return problem(
        lambda x, z: losses(x, z).mean(),
        lambda x, z: jax.ops.segment_sum(losses(x, z), z[-1], count) / size - 0.1,
        batch_of(size, *table, np.arange(len(table[0])) % count),
        domain,
    )


def groups(count, size, d, rows=5000):
    table = random(rows, d), np.sign(random(rows))
    return limit_for_each_group(log_losses, count, size, table, box(d))


def classes(count, size, d, rows=5000):
    def losses(W, z):
        return -jnp.take_along_axis(jax.nn.log_softmax(z[0] @ W), z[1][:, None], 1)[:, 0]

    return limit_for_each_group(losses, count, size, [random(rows, d)], box(d, count))


def network(nodes, edges):
    tails, heads = np.random.default_rng(0).integers(0, nodes, (2, edges))

    def balance(x, z):
        return jax.ops.segment_sum(x, tails, nodes) - jax.ops.segment_sum(x * z, heads, nodes)

    return problem(distance, balance, normal(edges), box(edges))


def interference(d):
    gains = abs(random(d, d))
    return problem(
        distance, lambda x, z: 0.1 - jnp.log1p(x**2 / (1 + gains @ x**2)), normal(d), box(d)
    )


def embeddings(count, d, size):
    return problem(
        lambda W, z: distance(W[z[0]] * W[z[1]], 0.1),
        lambda W, z: jnp.sum(W**2) - 9,
        lambda key, t: jax.random.randint(key, (2, size), 0, count),
        coco.Box(np.zeros((count, d)), 1),
    )


def indexed(d):
    def draw(key, t):
        left, right = jax.random.split(key)
        return jax.random.randint(left, (), 0, d), jax.random.uniform(right, (2,))

    return problem(
        lambda x, z: -z[1][0] * x[z[0]], lambda x, z: z[1][1] * x[z[0]] - 0.2, draw, box(d)
    )


def constraints(m, d, curve=lambda values: values):
    A = random(m, d)
    return problem(distance, lambda x, z: curve(A @ x) - 0.5, normal(d), box(d))


def drawn_constraints(m, d):
    def draw(key, t):
        return jax.random.uniform(key, (m + 1, d))

    return problem(lambda x, z: -z[0] @ x, lambda x, z: z[1:] @ x - 1, draw, box(d))


def least_squares(d):
    A = random(d, d)
    return problem(lambda x, z: distance(A @ x, z), lambda x, z: x.sum() - 1, normal(d), box(d))


def full_batch(rows, d):
    A = random(rows, d)

    def loss(x, z):
        return jax.nn.softplus(A @ x).mean() + z @ x

    return problem(loss, lambda x, z: x.sum() - 1, normal(d), box(d))


def scenarios(count, d):
    C = random(count, d)
    return problem(
        lambda x, z: jnp.abs(C * x - z).mean(), lambda x, z: x.sum() - 1, normal(d), box(d)
    )


def noisy_constraints(m, d):
    A = random(m, d)
    return problem(distance, lambda x, z: A @ (x * z) - 0.5, normal(d), box(d))


def ramps(d):
    return problem(distance, lambda x, z: jnp.abs(jnp.diff(x)) - 0.1, normal(d), box(d))


def variation_so_far(d):
    return problem(distance, lambda x, z: jnp.cumsum(jnp.abs(jnp.diff(x))) - 9, normal(d), box(d))


def shares(d):
    return problem(distance, lambda x, z: x - 0.1 * x.sum(), normal(d), box(d))


def separable_constraints(m, d):
    A, B = random(2, m, d)
    return problem(distance, lambda x, z: A @ x + abs(B) @ x**2 - 0.5, normal(d), box(d))


def quadratic_constraints(m, d):
    Q = (roots := random(m, d, d)) @ roots.mT
    return problem(distance, lambda x, z: jnp.einsum("i,kij,j->k", x, Q, x) - 1, normal(d), box(d))


def poisson(d):
    def draw(key, t):
        return jax.random.poisson(key, 3.0, (d,)).astype(float)

    return problem(distance, lambda x, z: z @ x - 2, draw, box(d))


def gamma(d):
    return problem(
        distance, lambda x, z: z @ x - 2, lambda key, t: jax.random.gamma(key, 2.0, (d,)), box(d)
    )


def correlated(d):
    covariance = np.cov(random(d, 4 * d)).astype("float32")

    def draw(key, t):
        return jax.random.multivariate_normal(key, jnp.zeros(d), covariance)

    return problem(distance, lambda x, z: z @ x - 1, draw, box(d))


def softmax(classes, d, rows=5000):
    table = random(rows, d), np.arange(rows) % classes
    return problem(
        lambda W, z: -jax.nn.log_softmax(W @ z[0])[z[1]],
        lambda W, z: jnp.sum(W**2) - 4,
        coco.Bootstrap(table),
        box(classes, d),
    )


def simplex(d):
    return problem(
        lambda x, z: -jnp.log1p(z @ x),
        lambda x, z: (z @ x) ** 2 - 0.01,
        coco.Bootstrap(random(5000, d)),
        coco.Simplex(d),
    )


def eigenvalue(d):
    def loss(x, z):
        return jnp.linalg.eigvalsh(jnp.diag(x) + jnp.outer(z, z))[-1]

    return problem(loss, lambda x, z: 1 - x.sum(), normal(d), box(d))


def worst_tenth(d):
    def loss(x, z):
        return jnp.sort(x * z)[-d // 10 :].mean()

    return problem(loss, lambda x, z: 1 - x.sum(), normal(d), box(d))


def largest_few(k, d):
    return problem(distance, lambda x, z: jax.lax.top_k(x * z, k)[0].sum() - 1, normal(d), box(d))


def angles(d):
    def loss(x, z):
        return jnp.sum(jnp.arctan(x - z) ** 2)

    return problem(loss, lambda x, z: jnp.cosh(x).mean() - 1.1, normal(d), box(d))


def path_delays(paths, links):
    routes = (random(links, paths) > 0.08).astype("float32")

    def delays(x, z):
        return jnp.exp(0.1 * (routes @ x)) @ routes - 9

    return problem(distance, delays, normal(paths), box(paths))


def shared_features(m, k, d):
    weights = abs(random(m, k))
    return constraints(k, d, lambda features: weights @ jax.nn.softplus(features) - 3.5)


def knapsack(d):
    return coco.catalog.knapsack(d).replace(comparator=False, expected_constraint=None)


COMMON = {
    "quadratic, normal draws, d = 10": lambda: Shape(quadratic(10), 1024, 2000),
    "knapsack, 10 seeds": lambda: Shape(knapsack(10), 10, 100_000),
    "logistic, d = 50": lambda: Shape(logistic(50), 512, 4000),
    "`x[index]`, d = 30": lambda: Shape(indexed(30), 1024, 2000),
    "`A @ x`, 20 constraints, d = 50": lambda: Shape(constraints(20, 50), 256, 1000),
    "least squares, d = 100": lambda: Shape(least_squares(100), 512, 1000),
    "Poisson draws, d = 4": lambda: Shape(poisson(4), 512, 500),
    "logistic on batches of 32, d = 30": lambda: Shape(batches(32, 30), 256, 500),
    "logistic, d = 100": lambda: Shape(logistic(100), 512, 2000),
    "logistic, d = 784": lambda: Shape(logistic(784), 512, 255),
    "`A @ x`, 200 constraints, d = 200": lambda: Shape(constraints(200, 200), 64, 200),
}
FURTHER = {
    "softmax, 10 × 64 weights": lambda: Shape(softmax(10, 64), 256, 500),
    "softmax, 28 × 28 weights": lambda: Shape(softmax(28, 28), 256, 500),
    "correlated normal draws, d = 12": lambda: Shape(correlated(12), 512, 2000),
    "`A @ x`, 60 constraints, d = 30": lambda: Shape(constraints(60, 30), 256, 1000),
    "simplex, d = 150": lambda: Shape(simplex(150), 128, 500),
    "logistic on batches of 64, d = 100": lambda: Shape(batches(64, 100), 64, 500),
    "500 curved constraints, d = 100": lambda: Shape(constraints(500, 100, jnp.square), 64, 1000),
    "30 drawn constraints, d = 40": lambda: Shape(drawn_constraints(30, 40), 64, 500),
    "gamma draws, d = 8": lambda: Shape(gamma(8), 128, 200),
    "quadratic, d = 1, 10,000 seeds": lambda: Shape(quadratic(1), 10_000, 1000),
    "quadratic, d = 10,000": lambda: Shape(quadratic(10_000), 16, 200),
    "logistic, d = 300, 1 seed": lambda: Shape(logistic(300), 1, 100_000),
    "least squares, d = 300, 1 seed": lambda: Shape(least_squares(300), 1, 10_000),
    "`A @ x`, 100 constraints, 4 seeds": lambda: Shape(constraints(100, 100), 4, 10_000),
    "`A @ x`, 300 constraints, d = 10": lambda: Shape(constraints(300, 10), 128, 500),
    "`A @ x`, 500 constraints, d = 1,000": lambda: Shape(constraints(500, 1000), 16, 200),
    "logistic on batches of 8, d = 10": lambda: Shape(batches(8, 10), 512, 1000),
    "`x[index]`, d = 2,000": lambda: Shape(indexed(2000), 64, 1000),
    "`A @ x`, 500 constraints, d = 10,000": lambda: Shape(constraints(500, 10_000), 8, 100),
    "`A @ x`, 500 constraints, d = 20": lambda: Shape(constraints(500, 20), 1000, 100),
    "least squares, d = 1,000, 1 seed": lambda: Shape(least_squares(1000), 1, 1000),
    "`A @ x`, 500 constraints, d = 1,000, 1 seed": lambda: Shape(constraints(500, 1000), 1, 2000),
    "`A @ (x * z)`, the same sizes": lambda: Shape(noisy_constraints(500, 1000), 1, 2000),
    "logistic on all 10,000 rows, d = 500, 1 seed": lambda: Shape(full_batch(10_000, 500), 1, 200),
    "500 scenarios, d = 1,000, 1 seed": lambda: Shape(scenarios(500, 1000), 1, 200),
    "`A @ x`, 500 constraints, d = 5, 1 seed": lambda: Shape(constraints(500, 5), 1, 50_000),
    "`abs(diff(x))`, d = 200": lambda: Shape(ramps(200), 64, 1000),
    "`cumsum(abs(diff(x)))`, d = 400": lambda: Shape(variation_so_far(400), 32, 600),
    "`x - 0.1 * x.sum()`, d = 200": lambda: Shape(shares(200), 64, 1000),
    "`A @ x + B @ x**2`, both 200 × 200": lambda: Shape(separable_constraints(200, 200), 64, 200),
    "`A @ x + B @ x**2`, 1 seed": lambda: Shape(separable_constraints(200, 200), 1, 10_000),
    "50 quadratic constraints, d = 20": lambda: Shape(quadratic_constraints(50, 20), 64, 1000),
    "50 quadratic constraints, 1 seed": lambda: Shape(quadratic_constraints(50, 20), 1, 20_000),
    "200 groups in batches of 256, d = 50": lambda: Shape(groups(200, 256, 50), 32, 300),
    "10 classes in batches of 64, d = 784, 1 seed": lambda: Shape(classes(10, 64, 784), 1, 1000),
    "50 classes in batches of 128, d = 50": lambda: Shape(classes(50, 128, 50), 8, 200),
    "balances of 200 nodes, 1,000 edges": lambda: Shape(network(200, 1000), 16, 1000),
    "interference among 100 links": lambda: Shape(interference(100), 64, 1000),
    "`W[indices]`, 100 × 32, batches of 128": lambda: Shape(embeddings(100, 32, 128), 32, 300),
    "Poisson draws, d = 50, 4 seeds": lambda: Shape(poisson(50), 4, 5000),
    "a sorted tail, d = 50": lambda: Shape(worst_tenth(50), 256, 500),
    "a sorted tail, d = 1,000, 2 seeds": lambda: Shape(worst_tenth(1000), 2, 500),
    "the 5 largest of 200": lambda: Shape(largest_few(5, 200), 64, 1000),
    "arctan and cosh, d = 100": lambda: Shape(angles(100), 64, 2000),
    "delays of 200 paths over 60 links": lambda: Shape(path_delays(200, 60), 16, 1000),
    "100 limits on 20 features, d = 500": lambda: Shape(shared_features(100, 20, 500), 64, 300),
    "50 limits on 500 features, d = 50": lambda: Shape(shared_features(50, 500, 50), 64, 300),
    "largest eigenvalue, d = 6, on `scan`": lambda: Shape(eigenvalue(6), 64, 1000),
}
