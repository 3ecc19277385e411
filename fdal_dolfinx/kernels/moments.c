/* The integrals of monomials from which the cut cells' rules are made. */
#include "lanes.h"

/* Gives a group's weights, and may move its points. */
typedef Lanes Weigh(const Quadrature *quadrature, int64_t patch, FlatPoints *points);

static int add_moments(const Quadrature *quadrature, const Monomials *monomials, Weigh *weigh,
                       double *moments) {
  int count = monomials->count;
  Lanes values[count], sums[count], reference[3];
  FlatPoints points;
  memset(sums, 0, sizeof sums);
  EACH(patch, quadrature->count) {
    int64_t cell = quadrature->cells[patch];
    Cursor cursor = first_point(quadrature, patch);
    while (next_points(quadrature, &cursor, &points)) {
      Lanes weights = weigh(quadrature, patch, &points);
      pull_back(quadrature, cell, points.x, reference);
      tabulate(monomials, quadrature->dim, reference, values);
      EACH(k, count) sums[k] += weights * values[k];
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

int flat_moments(const Quadrature *quadrature, const Monomials *monomials, double *moments) {
  return add_moments(quadrature, monomials, shadow, moments);
}

int shell_moments(const Quadrature *quadrature, const Monomials *monomials, double *moments) {
  return add_moments(quadrature, monomials, shell, moments);
}
