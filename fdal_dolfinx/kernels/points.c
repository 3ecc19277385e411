/* Walks the quadrature points of a patch, and maps them into the cells of both meshes. */
#include "lanes.h"

Cursor first_point(const Quadrature *quadrature, int64_t patch) {
  return (Cursor){quadrature->starts[patch], quadrature->ends[patch], 0};
}

/* Inlined for each dimension, so that the small loops unroll. */
static inline __attribute__((always_inline)) void fill(const Quadrature *quadrature, const int dim,
                                                       Cursor *cursor, FlatPoints *points) {
  const Tiles *tiles = &quadrature->tiles;
  const Rule *rule = &quadrature->rule;
  *points = (FlatPoints){0};
  for (int lane = 0; lane < LANES && cursor->piece < cursor->end;) {
    int64_t piece = cursor->piece, tile = quadrature->pieces.tiles[piece];
    int last_piece = piece + 1 == cursor->end;
    /* The piece's points in their lanes, with zeros in those of other pieces. */
    Lanes in_piece[3] = {0}, in_tile[3] = {0}, share = {0};
    for (; lane < LANES && cursor->point < rule->count; lane++, cursor->point++) {
      EACH(c, dim) in_piece[c][lane] = rule->barycentric[c * rule->count + cursor->point];
      share[lane] = rule->weights[cursor->point];
    }
    /* Padding lies on the facet too, where its map is regular. */
    for (; last_piece && lane < LANES; lane++)
      EACH(c, dim) in_piece[c][lane] = 1.0 / dim;
    if (cursor->point == rule->count)
      cursor->piece++, cursor->point = 0;

    share *= quadrature->pieces.shares[piece];
    EACH(c, dim) EACH(k, dim)
      in_tile[k] += in_piece[c] * quadrature->pieces.corners[(piece * dim + c) * dim + k];
    EACH(a, dim) EACH(k, dim) {
      points->x[a] += in_tile[k] * tiles->corners[(tile * dim + a) * dim + k];
      points->reference[a] += in_tile[k] * tiles->reference[(tile * dim + a) * dim + k];
    }
    EACH(a, dim) points->area[a] += share * tiles->area[tile * dim + a];
    points->reference_weight += share * tiles->reference_area[tile];
  }
}

int next_points(const Quadrature *quadrature, Cursor *cursor, FlatPoints *points) {
  if (cursor->piece == cursor->end)
    return 0;
  if (quadrature->dim == 2)
    fill(quadrature, 2, cursor, points);
  else
    fill(quadrature, 3, cursor, points);
  return 1;
}

void tabulate(const Monomials *monomials, int dim, const Lanes *reference, Lanes *values) {
  Lanes centred[3];
  EACH(a, dim) centred[a] = 2 * reference[a] - 1;
  values[0] = all(1);
  for (int k = 1; k < monomials->count; k++) {
    int axis = 0;
    while (!monomials->powers[k * dim + axis])
      axis++;
    values[k] = values[monomials->lower[k * dim + axis]] * centred[axis];
  }
}

void evaluate(const Polynomials *polynomials, int64_t entity, int count, int dim,
              const Lanes *reference, Lanes *values) {
  int terms = polynomials->monomials.count;
  Lanes table[terms];
  tabulate(&polynomials->monomials, dim, reference, table);
  const double *coefficients = polynomials->coefficients + entity * count * terms;
  EACH(v, count) {
    Lanes sum = {0};
    EACH(k, terms) sum += coefficients[v * terms + k] * table[k];
    values[v] = sum;
  }
}

void pull_back(const Quadrature *quadrature, int64_t cell, const Lanes *x, Lanes *reference) {
  int dim = quadrature->dim;
  const double *origin = quadrature->maps.origin + cell * dim;
  const double *inverse = quadrature->maps.inverse + cell * dim * dim;
  EACH(r, dim) {
    reference[r] = all(0);
    EACH(a, dim) reference[r] += inverse[r * dim + a] * (x[a] - origin[a]);
  }
}

/* The offsets from the origin, and their derivatives [reference axis][axis]. */
static inline __attribute__((always_inline)) void map(const Polynomials *offsets, const int dim,
                                                      int64_t facet, const Lanes *reference,
                                                      Lanes *x, Lanes tangents[3][3]) {
  const Monomials *monomials = &offsets->monomials;
  int terms = monomials->count;
  Lanes table[terms], sums[4][3] = {0};
  tabulate(monomials, dim, reference, table);
  const double *coefficients = offsets->coefficients + facet * dim * terms;
  EACH(k, terms) {
    EACH(a, dim) sums[dim][a] += coefficients[a * terms + k] * table[k];
    EACH(r, dim) {
      Lanes derivative = slope(monomials, dim, table, k, r);
      EACH(a, dim) sums[r][a] += coefficients[a * terms + k] * derivative;
    }
  }
  EACH(a, dim) x[a] = sums[dim][a];
  EACH(r, dim) EACH(a, dim) tangents[r][a] = sums[r][a];
}

void onto_facet(const Quadrature *quadrature, int64_t facet, const FlatPoints *flat,
                TruePoints *points) {
  const FacetMaps *maps = &quadrature->facet_maps;
  int dim = quadrature->dim;
  Lanes t[3][3], cofactors[3][3], determinant = {0}, orientation;
  if (dim == 2) {
    map(&maps->offsets, 2, facet, flat->reference, points->x, t);
    cofactors[0][0] = t[1][1], cofactors[0][1] = -t[1][0];
    cofactors[1][0] = -t[0][1], cofactors[1][1] = t[0][0];
  } else {
    map(&maps->offsets, 3, facet, flat->reference, points->x, t);
    EACH(r, 3) EACH(a, 3) {
      const Lanes *next = t[(r + 1) % 3], *last = t[(r + 2) % 3];
      cofactors[r][a] = next[(a + 1) % 3] * last[(a + 2) % 3] - next[(a + 2) % 3] * last[(a + 1) % 3];
    }
  }
  EACH(a, dim) determinant += t[0][a] * cofactors[0][a];
  EACH(lane, LANES) orientation[lane] = copysign(1, determinant[lane]);
  Lanes reciprocal = 1 / determinant;
  EACH(a, dim) {
    /* Nanson's formula, for cells of either orientation. */
    Lanes area = {0};
    EACH(r, dim) area += maps->normals[facet * dim + r] * cofactors[r][a];
    points->area[a] = area * orientation * flat->reference_weight;
    points->x[a] += maps->origins[facet * dim + a];
    EACH(r, dim) points->inverse[r][a] = cofactors[r][a] * reciprocal;
  }
}
