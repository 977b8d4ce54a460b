"""Numba: prange over seeds, fast-math, the draws and the schedule shared between δ values.

It draws with the package's Philox, so it sees the same numbers.
"""

import functools

import numba
import numpy as np
from workloads import KNAPSACK, PORTFOLIO

U, LOW, HALF = np.uint64, np.uint64(0xFFFFFFFF), np.uint64(32)
inline = numba.njit(inline="always", fastmath=True, error_model="numpy")


@inline
def philox(k0, k1, c0, c1, c2, c3):
    k0, k1, c0, c1, c2, c3 = U(k0), U(k1), U(c0), U(c1), U(c2), U(c3)
    for _ in range(10):
        p, q = (c0 & LOW) * U(0xD2511F53), (c2 & LOW) * U(0xCD9E8D57)
        c0, c1, c2, c3 = (q >> HALF) ^ c1 ^ k0, q & LOW, (p >> HALF) ^ c3 ^ k1, p & LOW
        k0, k1 = (k0 + U(0x9E3779B9)) & LOW, (k1 + U(0xBB67AE85)) & LOW
    return c0, c1, c2, c3


@inline
def pick(key, seed, t, rows):
    high, low, _, _ = philox(key[0], key[1], seed, t, 0, 0)
    return np.int64((high * U(rows) + (low * U(rows) >> HALF)) >> HALF)


@functools.cache
def kernel(kind, real):
    zero, one, two, ln2 = real(0), real(1), real(2), real(np.log(2))

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def run(seeds, rounds, deltas, start, first, second, numbers):
        D, L, G, limit, extra, lowest = numbers
        d, cells = len(start), len(deltas)
        totals, gammas = np.zeros((cells, seeds, 2)), np.empty((rounds, cells), real)
        floors = np.log(np.pi**2 / (6 * deltas)).astype(real)
        for t in numba.prange(rounds):
            for c in range(cells):
                gammas[t, c] = 1 / max(
                    12 * G * np.sqrt(t + 1),
                    24 * (D * L + 8 * G * np.sqrt(np.log(12 * (t + 1.0) ** 2 / deltas[c]))),
                    1,
                )
        for seed in numba.prange(seeds):
            xs, sums, z, s = (
                np.empty((cells, d), real),
                np.zeros((cells, 5), real),
                np.zeros(2 * d, real),
                np.empty(d, real),
            )
            for c in range(cells):
                xs[c] = start
            left, right = philox(0, 0, 0, 0, 0, 2), philox(0, 0, 0, 0, 1, 2)
            for t in range(rounds):
                offset = zero
                if kind == KNAPSACK:
                    for i in range(d // 2):
                        words = philox(0, 0, seed, t + 1, i, 0)
                        z[i] = real(np.int32(words[0] >> U(9))) * real(2.0**-23)
                        z[i + d // 2] = real(np.int32(words[1] >> U(9))) * real(2.0**-23)
                        z[i + d] = real(np.int32(words[2] >> U(9))) * real(2.0**-23)
                        z[i + d + d // 2] = real(np.int32(words[3] >> U(9))) * real(2.0**-23)
                elif kind == PORTFOLIO:
                    row = pick((U(0), U(0)), seed, t + 1, len(first))
                    offset = second[row, 0]
                    for i in range(1, d):
                        z[i] = z[d + i] = first[row, i - 1]
                else:
                    row, other = (
                        pick(left, seed, t + 1, len(first)),
                        pick(right, seed, t + 1, len(second)),
                    )
                    for i in range(d):
                        z[i], z[d + i] = first[row, i], second[other, i]
                for c in range(cells):
                    Q, S, gamma, u, v = sums[c, 0], sums[c, 1], gammas[t, c], zero, zero
                    for i in range(d):
                        u += z[i] * xs[c, i]
                        v += z[d + i] * xs[c, i]
                    if kind == KNAPSACK:
                        f, df, g, dg = -u, -one, v - limit, one
                    elif kind == PORTFOLIO:
                        over = -u - offset - xs[c, 0] * limit
                        f, df, dg = (
                            -np.log1p(offset + u),
                            -one / (one + offset + u),
                            -extra if over > 0 else zero,
                        )
                        g = xs[c, 0] * limit - dg * over - limit
                    else:
                        p, q = np.exp(u), np.exp(-v)
                        f, df, g, dg = (
                            np.log1p(p),
                            p / (one + p),
                            np.log1p(q) - limit,
                            -q / (one + q),
                        )
                    lam, squares = gamma * np.exp(gamma * Q), zero
                    for i in range(d):
                        s[i] = df * z[i] + lam * dg * z[d + i]
                    if kind == PORTFOLIO:
                        s[0] = lam * limit * (one + dg)
                    for i in range(d):
                        squares += s[i] * s[i]
                    sums[c, 2] += squares
                    eta, length = D / np.sqrt(two * (one + sums[c, 2])), zero
                    for i in range(d):
                        y = xs[c, i] - eta * s[i]
                        xs[c, i] = min(max(y, zero), one) if kind == KNAPSACK else y
                        length += y * y
                    if kind == PORTFOLIO:
                        theta = real(-1e30)
                        while True:
                            mass, kept = -one, zero
                            for i in range(1, d):
                                mass += xs[c, i] if xs[c, i] > theta else zero
                                kept += one if xs[c, i] > theta else zero
                            if mass / kept <= theta:
                                break
                            theta = mass / kept
                        xs[c, 0] = min(max(xs[c, 0], lowest), one)
                        for i in range(1, d):
                            xs[c, i] = max(xs[c, i] - theta, zero)
                    elif kind != KNAPSACK and length > extra * extra:
                        for i in range(d):
                            xs[c, i] *= extra / np.sqrt(length)
                    log, after = np.log(one + S), S + lam * lam
                    ell = floors[c] + two * np.log(one + log / ln2)
                    rise = two * np.log1p(np.log1p(lam * lam / (one + S)) / (ln2 + log))
                    h = (lam * (ell + rise) + (one + S) * rise / lam) / (
                        np.sqrt((one + after) * (ell + rise)) + np.sqrt((one + S) * ell)
                    )
                    sums[c, 0] += (
                        g
                        - real(12) * gamma * G * G
                        - real(4) * (D * L * lam / (np.sqrt(after) + np.sqrt(S)) + G * h)
                    )
                    sums[c, 1] = after
                    sums[c, 3] += f
                    sums[c, 4] += g
            totals[:, seed] = sums[:, 3:]
        return totals

    return run


def prepare(workload, dtype, same_draws=False):
    run, arrays = kernel(workload.kind, np.dtype(dtype).type), workload.flat(dtype)
    return lambda: run(workload.seeds, workload.rounds, *arrays)
