/* The ceiling: C with the seeds in vector lanes, fast-math and OpenMP.
   REAL, KIND, DIM, CELLS and LANES are set when it is compiled. */
#include <stdint.h>
#include <stdlib.h>
#include <tgmath.h>

#define EACH _Pragma("omp simd") for (int l = 0; l < LANES; l++)
#define ALL for (int i = 0; i < DIM; i++)
#define R(value) ((REAL)(value))
enum { KNAPSACK, PORTFOLIO, NEYMAN_PEARSON };
typedef struct { uint32_t a, b, c, d; } Words;

static inline Words philox(uint32_t k0, uint32_t k1, Words w) {
#pragma GCC unroll 10
  for (int i = 0; i < 10; i++, k0 += 0x9E3779B9u, k1 += 0xBB67AE85u) {
    uint32_t high_a = (uint64_t)w.a * 0xD2511F53u >> 32, high_c = (uint64_t)w.c * 0xCD9E8D57u >> 32;
    w = (Words){high_c ^ w.b ^ k0, w.c * 0xCD9E8D57u, high_a ^ w.d ^ k1, w.a * 0xD2511F53u};
  }
  return w;
}

static inline int pick(Words key, int seed, int t, uint64_t rows) {
  Words w = philox(key.a, key.b, (Words){seed, t, 0, 0});
  return (w.a * rows + (w.b * rows >> 32)) >> 32;
}

static inline REAL unit(uint32_t word) { return (int32_t)(word >> 9) * R(0x1p-23); }

void run(int seeds, int rounds, int rows, int other_rows, const REAL *deltas, const REAL *start,
         const REAL *first, const REAL *second, const REAL *numbers, double *totals) {
  const REAL D = numbers[0], L = numbers[1], G = numbers[2], limit = numbers[3], extra = numbers[4];
  const REAL lowest = numbers[5], ln2 = log(2.0);
  const Words left = philox(0, 0, (Words){0, 0, 0, 2}), right = philox(0, 0, (Words){0, 0, 1, 2});
#pragma omp parallel for schedule(dynamic)
  for (int base = 0; base < seeds; base += LANES) {
    REAL x[CELLS][DIM][LANES], z[2 * DIM][LANES] = {0}, s[DIM][LANES], offset[LANES] = {0};
    REAL Q[CELLS][LANES] = {0}, S[CELLS][LANES] = {0}, A[CELLS][LANES] = {0};
    REAL loss[CELLS][LANES] = {0}, violation[CELLS][LANES] = {0};
    for (int c = 0; c < CELLS; c++) ALL EACH x[c][i][l] = start[i];
    for (int t = 1; t <= rounds; t++) {
      int row[LANES], other[LANES];
      if (KIND == KNAPSACK) {
        for (int i = 0; i < DIM / 2; i++) EACH {
          Words w = philox(0, 0, (Words){base + l, t, i, 0});
          z[i][l] = unit(w.a), z[i + DIM / 2][l] = unit(w.b);
          z[i + DIM][l] = unit(w.c), z[i + DIM + DIM / 2][l] = unit(w.d);
        }
      } else if (KIND == PORTFOLIO) {
        EACH row[l] = pick((Words){0}, base + l, t, rows);
        EACH offset[l] = second[row[l]];
        for (int i = 1; i < DIM; i++) EACH z[i][l] = z[DIM + i][l] = first[row[l] * (DIM - 1) + i - 1];
      } else {
        EACH row[l] = pick(left, base + l, t, rows), other[l] = pick(right, base + l, t, other_rows);
        ALL EACH z[i][l] = first[row[l] * DIM + i], z[DIM + i][l] = second[other[l] * DIM + i];
      }
      for (int c = 0; c < CELLS; c++) {
        const REAL reach = D * L + 8 * G * sqrt(log(R(12) * t * t / deltas[c]));
        const REAL gamma = 1 / fmax(fmax(12 * G * sqrt(R(t)), 24 * reach), R(1));
        const REAL least = log(R(M_PI * M_PI / 6) / deltas[c]);
        REAL u[LANES] = {0}, v[LANES] = {0}, df[LANES], dg[LANES], lam[LANES], eta[LANES], sum[LANES] = {0};
        ALL EACH u[l] += z[i][l] * x[c][i][l], v[l] += z[DIM + i][l] * x[c][i][l];
        EACH {
          REAL f = -u[l], g = v[l] - limit;
          df[l] = -1, dg[l] = 1;
          if (KIND == PORTFOLIO) {
            REAL gain = offset[l] + u[l], over = -gain - x[c][0][l] * limit;
            f = -log1p(gain), df[l] = -1 / (1 + gain), dg[l] = over > 0 ? -extra : 0;
            g = x[c][0][l] * limit - dg[l] * over - limit;
          } else if (KIND == NEYMAN_PEARSON) {
            REAL p = exp(u[l]), q = exp(-v[l]);
            f = log1p(p), df[l] = p / (1 + p), g = log1p(q) - limit, dg[l] = -q / (1 + q);
          }
          REAL m = lam[l] = gamma * exp(gamma * Q[c][l]), before = S[c][l], after = before + m * m;
          REAL ln = log(1 + before), ell = least + 2 * log(1 + ln / ln2);
          REAL rise = 2 * log1p(log1p(m * m / (1 + before)) / (ln2 + ln));
          REAL h = (m * (ell + rise) + (1 + before) * rise / m) /
                   (sqrt((1 + after) * (ell + rise)) + sqrt((1 + before) * ell));
          Q[c][l] += g - 12 * gamma * G * G - 4 * (D * L * m / (sqrt(after) + sqrt(before)) + G * h);
          S[c][l] = after, loss[c][l] += f, violation[c][l] += g;
        }
        ALL EACH s[i][l] = df[l] * z[i][l] + lam[l] * dg[l] * z[DIM + i][l];
        if (KIND == PORTFOLIO) EACH s[0][l] = lam[l] * limit * (1 + dg[l]);
        ALL EACH sum[l] += s[i][l] * s[i][l];
        EACH A[c][l] += sum[l], eta[l] = D / sqrt(2 * (1 + A[c][l])), sum[l] = 0;
        ALL EACH {
          REAL y = x[c][i][l] - eta[l] * s[i][l];
          x[c][i][l] = KIND == KNAPSACK ? fmin(fmax(y, R(0)), R(1)) : y, sum[l] += y * y;
        }
        if (KIND == NEYMAN_PEARSON) {
          EACH sum[l] = extra / fmax(sqrt(sum[l]), extra);
          ALL EACH x[c][i][l] *= sum[l];
        } else if (KIND == PORTFOLIO) {
          REAL theta[LANES];
          EACH theta[l] = -1e30;
          for (int rising = 1; rising;) {
            REAL mass[LANES] = {0}, kept[LANES] = {0};
            for (int i = 1; i < DIM; i++) EACH {
              REAL in = x[c][i][l] > theta[l];
              mass[l] += in * x[c][i][l], kept[l] += in;
            }
            rising = 0;
            for (int l = 0; l < LANES; l++) {
              REAL level = (mass[l] - 1) / kept[l];
              rising |= level > theta[l], theta[l] = fmax(level, theta[l]);
            }
          }
          EACH x[c][0][l] = fmin(fmax(x[c][0][l], lowest), R(1));
          for (int i = 1; i < DIM; i++) EACH x[c][i][l] = fmax(x[c][i][l] - theta[l], R(0));
        }
      }
    }
    for (int c = 0; c < CELLS; c++)
      for (int l = 0; l < LANES && base + l < seeds; l++) {
        double *pair = totals + 2 * (c * seeds + base + l);
        pair[0] = loss[c][l], pair[1] = violation[c][l];
      }
  }
}
