"""Shapes that nobody chose, beside the plain scan: python benchmarks/random_shapes.py [--help]

Each takes its sizes, loss, sampler, constraint and domain at random. Its rounds are raised until
the plain scan takes about a tenth of a second.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import plain
from against_plain import compare
from markdown_table import table
from shapes import Shape, batch_of, box, distance, log_losses, problem, random
from timing import best_times

import jaxcoco as coco

SAMPLERS = {
    "normal": jax.random.normal,
    "uniform": jax.random.uniform,
    "exponential": jax.random.exponential,
    "Laplace": jax.random.laplace,
    "Bernoulli": lambda key, shape: jax.random.bernoulli(key, 0.3, shape) * 1.0,
    "whole": lambda key, shape: jax.random.randint(key, shape, 0, 5) * 0.2,
}
MOST_WORK = 5e6  # roughly the operations of a round over all seeds


def losses(d, k, sampler):
    """Each with its stream, a part of a draw for the constraints, and its rough work."""
    rows, C = min(20_000, 10**7 // d), random(k, d)
    data, size = (random(rows, d), np.sign(random(rows))), min(k, max(2, 10**5 // d))

    def drawn(size):
        return lambda key, t: SAMPLERS[sampler](key, (size,))

    return {
        f"quadratic, {sampler}": (distance, drawn(d), lambda z: z, d),
        f"linear, {sampler}": (lambda x, z: -z @ x, drawn(d), lambda z: z, d),
        "logistic": (log_losses, coco.Bootstrap(data), lambda z: z[0], d),
        f"batches of {size}": (
            lambda x, z: log_losses(x, z).mean(), batch_of(size, *data), lambda z: z[0][0], size * d
        ),
        f"{k} picked entries": (
            lambda x, z: distance(x[z], 0.3),
            lambda key, t: jax.random.randint(key, (k,), 0, d),
            lambda z: 1 + z[0] / d,
            d,
        ),
        f"{k} squares, {sampler}": (
            lambda x, z: distance(C @ x, z), drawn(k), lambda z: z[0], d * k / 8
        ),
    }  # fmt: skip


def constraints(m, d, part, rng):
    A, pairs, groups = random(m, d), rng.integers(0, d, (2, m)), rng.integers(0, m, d)
    return {
        "`A @ x`": lambda x, z: A @ x - 1,
        "`A @ (x * z)`": lambda x, z: A @ (x * part(z)) - 1,
        "`(A @ x)**2`": lambda x, z: (A @ x) ** 2 - 1,
        "`A @ x**2`": lambda x, z: abs(A) @ x**2 - 1,
        "pairs": lambda x, z: x[pairs[0]] - x[pairs[1]] - 0.5,
        "groups": lambda x, z: jax.ops.segment_sum(x * part(z), groups, m) - 1,
        "balls": lambda x, z: jnp.sum((x - A) ** 2, 1) - 4,
    }


def drawn_shape(number):
    rng = np.random.default_rng(number)

    def one_of(choices):
        return list(choices)[rng.integers(len(choices))]

    d, m, k, seeds = (round(most ** rng.random()) for most in (10_000, 500, 256, 10_000))
    name, (loss, stream, part, work) = one_of(losses(d, k, one_of(SAMPLERS)).items())
    form, constraint = one_of(constraints(m, d, part, rng).items())
    made = problem(loss, constraint, stream, one_of([box(d), coco.Ball(np.zeros(d), 2)]))
    seeds, rounds = max(1, min(seeds, int(MOST_WORK / (work + d * (1 + m / 8) + 100 * m)))), 100
    for _ in range(3):
        scan = plain.primal_dual(made, rounds)
        if (taken := best_times([lambda scan=scan: scan(seeds)], 1)[0]) > 0.07:
            break
        rounds = int(rounds * min(100, 0.12 / taken))
    return f"{number}: {name}; {m} × {form}, d = {d:,}", Shape(made, seeds, rounds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the number of the first shape")
    parser.add_argument("--count", type=int, default=50)
    options = parser.parse_args()
    numbers = range(options.first, options.first + options.count)
    found = sorted((compare(*drawn_shape(each), 3) for each in numbers), key=lambda row: row[3])
    rows = [[name, f"{s:,}", f"{r:,}", f"{ratio:.2g}"] for name, s, r, ratio, _ in found[:5]]
    table([f"The slowest on jax {jax.__version__}", "Seeds", "Rounds", "Plain ÷ ours"], rows)
    ratios = np.array([row[3] for row in found])
    print(f"\nMedian {np.median(ratios):.2g}, best {ratios[-1]:.2g}, {sum(ratios < 1)} below 1")


if __name__ == "__main__":
    main()
