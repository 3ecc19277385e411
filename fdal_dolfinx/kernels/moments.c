/* The integrals of monomials from which the cut cells' rules are made. */
#include "lanes.h"

/* Gives a group's weights, and may move its points. */
typedef Lanes Weigh(const Quadrature *quadrature, int64_t patch, FlatPoints *points);

/* Adds the weights times the products of powers, with those of the last axis running fastest. */
static void add_monomials(int dim, const int64_t *shape, const Lanes *reference, Lanes weights,
                          Lanes *sums) {
  int64_t middle = dim == 3 ? shape[1] : 1, last = shape[dim - 1];
  Lanes x[shape[0]], y[middle], z[last];
  powers_of(reference[0], shape[0], x);
  powers_of(reference[1], middle, y);
  powers_of(reference[dim - 1], last, z);
  EACH(i, shape[0]) EACH(j, middle) {
    Lanes factor = weights * x[i] * y[j];
    EACH(k, last) *sums++ += factor * z[k];
  }
}

static int add_moments(const Quadrature *quadrature, const int64_t *shape, Weigh *weigh,
                       double *moments) {
  int count = 1;
  EACH(a, quadrature->dim) count *= shape[a];
  Lanes sums[count], reference[3];
  FlatPoints points;
  memset(sums, 0, sizeof sums);
  EACH(patch, quadrature->count) {
    int64_t cell = quadrature->cells[patch];
    Cursor cursor = first_point(quadrature, patch);
    while (next_points(quadrature, &cursor, &points)) {
      Lanes weights = weigh(quadrature, patch, &points);
      pull_back(quadrature, cell, points.x, reference);
      add_monomials(quadrature->dim, shape, reference, weights, sums);
    }
    if (patch + 1 == quadrature->count || quadrature->cells[patch + 1] != cell) {
      EACH(k, count) moments[cell * count + k] += total(sums[k]);
      memset(sums, 0, sizeof sums);
    }
  }
  return 0;
}

static Lanes shadow(const Quadrature *quadrature, int64_t patch, FlatPoints *points) {
  return points->area[0];
}

/* The midpoint rule across the shell. */
static Lanes shell(const Quadrature *quadrature, int64_t patch, FlatPoints *flat) {
  TruePoints curved;
  onto_facet(quadrature, quadrature->facets[patch], flat, &curved);
  Lanes volume = {0};
  EACH(a, quadrature->dim) {
    Lanes offset = curved.x[a] - flat->x[a];
    volume += offset * (flat->area[a] + curved.area[a]) / 2;
    flat->x[a] += offset / 2;
  }
  return volume;
}

int flat_moments(const Quadrature *quadrature, const int64_t *shape, double *moments) {
  return add_moments(quadrature, shape, shadow, moments);
}

int shell_moments(const Quadrature *quadrature, const int64_t *shape, double *moments) {
  return add_moments(quadrature, shape, shell, moments);
}
