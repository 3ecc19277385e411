/* Solves on many small, overlapping blocks of a sparse matrix, one after the other. */
#include "lanes.h"

/* A pivot that keeps less than this share of its diagonal entry is rounding. */
#define LEAST_PIVOT 1e-13

/* Several sums side by side, which the compiler may keep in a vector. */
static inline double dot(const double *restrict a, const double *restrict b, int64_t count) {
  double sums[4] = {0};
  int64_t k = 0;
  for (; k + 4 <= count; k += 4)
    EACH(j, 4) sums[j] += a[k + j] * b[k + j];
  for (; k < count; k++)
    sums[0] += a[k] * b[k];
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

/* Row i of a packed lower triangle. */
static inline double *row_of(double *triangle, int64_t i) { return triangle + i * (i + 1) / 2; }

/* Cholesky's factor in place, with the reciprocals of its diagonal. */
static void factor(double *triangle, int64_t size) {
  EACH(i, size) {
    double *row = row_of(triangle, i);
    EACH(j, i) row[j] = (row[j] - dot(row, row_of(triangle, j), j)) * row_of(triangle, j)[j];
    double pivot = row[i] - dot(row, row, i);
    row[i] = pivot > LEAST_PIVOT * fabs(row[i]) ? 1 / sqrt(pivot) : 0;
  }
}

int factor_blocks(const Rows *matrix, int64_t rows, const SmallBlocks *blocks) {
  int32_t *places = malloc((rows + 1) * sizeof(int32_t));
  if (!places)
    return 1;
  EACH(row, rows) places[row] = INT32_MAX;
  EACH(block, blocks->count) {
    const int32_t *members = blocks->members + blocks->starts[block];
    int64_t size = blocks->starts[block + 1] - blocks->starts[block];
    double *triangle = blocks->factors + blocks->offsets[block];
    EACH(i, size) places[members[i]] = i;
    EACH(i, size) {
      for (int64_t k = matrix->starts[members[i]]; k < matrix->starts[members[i] + 1]; k++)
        if (places[matrix->columns[k]] <= i)
          row_of(triangle, i)[places[matrix->columns[k]]] = matrix->values[k];
    }
    EACH(i, size) places[members[i]] = INT32_MAX;
    factor(triangle, size);
  }
  free(places);
  return 0;
}

static inline double row_times(const Rows *matrix, int64_t row, const double *x) {
  double sums[4] = {0};
  int64_t k = matrix->starts[row], end = matrix->starts[row + 1];
  for (; k + 4 <= end; k += 4)
    EACH(j, 4) sums[j] += matrix->values[k + j] * x[matrix->columns[k + j]];
  for (; k < end; k++)
    sums[0] += matrix->values[k] * x[matrix->columns[k]];
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

int sweep_blocks(const Rows *matrix, const SmallBlocks *blocks, int backward, const double *load,
                 double *x) {
  EACH(turn, blocks->count) {
    int64_t block = backward ? blocks->count - 1 - turn : turn;
    const int32_t *members = blocks->members + blocks->starts[block];
    int64_t size = blocks->starts[block + 1] - blocks->starts[block];
    double *triangle = blocks->factors + blocks->offsets[block], y[size + 1];
    EACH(i, size) {
      const double *row = row_of(triangle, i);
      y[i] = (load[members[i]] - row_times(matrix, members[i], x) - dot(row, y, i)) * row[i];
    }
    for (int64_t i = size - 1; i >= 0; i--) {
      const double *row = row_of(triangle, i), value = y[i] * row[i];
      x[members[i]] += value;
      EACH(j, i) y[j] -= value * row[j];
    }
  }
  return 0;
}
