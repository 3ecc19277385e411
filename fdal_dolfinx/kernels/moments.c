/* The integrals of monomials from which the cut cells' rules are made. */
#include "lanes.h"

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

/* The midpoint rule across the shell between the tiles and the true facets; it moves the points. */
static Lanes across_shell(const Surface *surface, int dim, int64_t facet, FlatPoints *flat) {
  TruePoints curved;
  onto_surface(surface, dim, facet, flat, &curved);
  Lanes volume = {0};
  EACH(a, dim) {
    Lanes offset = curved.x[a] - flat->x[a];
    volume += offset * (flat->area[a] + curved.area[a]) / 2;
    flat->x[a] += offset / 2;
  }
  return volume;
}

/* Over the shell if a surface is given, and else over the tiles' projection along x. */
static int add_moments(const Quadrature *quadrature, const Surface *surface, const int64_t *shape,
                       double *moments) {
  int count = 1;
  EACH(a, quadrature->dim) count *= shape[a];
  Lanes sums[count];
  Place place;
  FlatPoints points;
  memset(sums, 0, sizeof sums);
  EACH(patch, quadrature->count) {
    int64_t cell = quadrature->cells[patch];
    Cursor cursor = first_point(quadrature, patch);
    while (next_points(quadrature, &cursor, &points)) {
      Lanes weights = points.area[0];
      if (surface)
        weights = across_shell(surface, quadrature->dim, quadrature->facets[patch], &points);
      place_in_cell(quadrature, cell, points.x, &place);
      add_monomials(quadrature->dim, shape, place.reference, weights, sums);
    }
    if (patch + 1 == quadrature->count || quadrature->cells[patch + 1] != cell) {
      EACH(k, count) moments[cell * count + k] += total(sums[k]);
      memset(sums, 0, sizeof sums);
    }
  }
  return 0;
}

int flat_moments(const Quadrature *quadrature, const int64_t *shape, double *moments) {
  return add_moments(quadrature, NULL, shape, moments);
}

int shell_moments(const Quadrature *quadrature, const Surface *surface, const int64_t *shape,
                  double *moments) {
  return add_moments(quadrature, surface, shape, moments);
}
