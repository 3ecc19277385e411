/* Quadrature points in groups that fill one of the processor's vectors. */
#pragma once

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

/* A number at each point of a group. Arithmetic acts on all of them at once. */
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));

#define EACH(i, count) for (int64_t i = 0; i < (count); i++)

static inline Lanes all(double value) { return (Lanes){0} + value; }

static inline double total(Lanes values) {
  for (int width = LANES / 2; width; width /= 2)
    EACH(lane, width) values[lane] += values[lane + width];
  return values[0];
}

/* det(J) J⁻¹ from the tangents, both as [reference axis][axis]. Returns det(J). */
static inline Lanes cofactors_of(int dim, Lanes t[3][3], Lanes cofactors[3][3]) {
  if (dim == 2) {
    cofactors[0][0] = t[1][1], cofactors[0][1] = -t[1][0];
    cofactors[1][0] = -t[0][1], cofactors[1][1] = t[0][0];
  } else {
    EACH(r, 3) EACH(a, 3) {
      const Lanes *next = t[(r + 1) % 3], *last = t[(r + 2) % 3];
      int64_t b = (a + 1) % 3, c = (a + 2) % 3;
      cofactors[r][a] = next[b] * last[c] - next[c] * last[b];
    }
  }
  Lanes determinant = {0};
  EACH(a, dim) determinant += t[0][a] * cofactors[0][a];
  return determinant;
}

/* The first `count` powers of 2X - 1. */
static inline void powers_of(Lanes reference, int64_t count, Lanes *powers) {
  Lanes power = all(1);
  EACH(k, count) powers[k] = power, power *= 2 * reference - 1;
}

/* A group of points on the tiles. Padding has no share. */
typedef struct {
  Lanes x[3], reference[2]; /* The latter on the reference facet. */
  Lanes area[3];            /* The outward normal times the weight. */
  Lanes reference_weight;
} FlatPoints;

/* The same points on the true facet. */
typedef struct {
  Lanes x[3], area[3];
} TruePoints;

/* A group of points in one cell. */
typedef struct {
  Lanes reference[3];
  Lanes inverse[3][3]; /* Of the cell's Jacobian: [reference axis][axis] */
} Place;

/* Where the next point of a patch is. */
typedef struct {
  int64_t fragment, end;
  int point;
} Cursor;

Cursor first_point(const Quadrature *quadrature, int64_t patch);

/* Fills the next group, or returns 0 at the patch's end. */
int next_points(const Quadrature *quadrature, Cursor *cursor, FlatPoints *points);

void onto_surface(const Surface *surface, int dim, int64_t facet, const FlatPoints *flat,
                  TruePoints *points);

/* The same by the map of the cell behind the facet, which also gives their place in that cell. */
void onto_facet(const FacetMaps *maps, int dim, int64_t facet, const FlatPoints *flat,
                TruePoints *points, Place *place);

void place_in_cell(const Quadrature *quadrature, int64_t cell, const Lanes *x, Place *place);

/* Improves a place until the map of the cell behind a facet takes it to x. */
void settle(const FacetMaps *maps, int dim, int64_t facet, const Lanes *x, Place *place);

void tabulate(const Monomials *monomials, int dim, const Lanes *reference, Lanes *values);

/* The derivative of a monomial along a reference axis, from the values of all. */
static inline Lanes slope(const Monomials *monomials, int dim, const Lanes *values,
                          int64_t monomial, int64_t axis) {
  int64_t entry = monomial * dim + axis;
  return 2.0 * monomials->powers[entry] * values[monomials->lower[entry]];
}

/* The `count` values of an entity's polynomial. */
void evaluate(const Polynomials *polynomials, int64_t entity, int count, int dim,
              const Lanes *reference, Lanes *values);
