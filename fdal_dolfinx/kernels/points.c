/* Walks the quadrature points of a patch, and maps them into the cells of both meshes. */
#include "lanes.h"

Cursor first_point(const Quadrature *quadrature, int64_t patch) {
  return (Cursor){quadrature->starts[patch], quadrature->ends[patch], 0};
}

#define RULE_MARGIN 8

static inline Lanes load(const double *first) {
  Lanes values;
  memcpy(&values, first, sizeof values);
  return values;
}

/* Inlined for each dimension, so that the small loops unroll. */
static inline __attribute__((always_inline)) void fill(const Quadrature *quadrature, const int dim,
                                                       Cursor *cursor, FlatPoints *points) {
  const Tiles *tiles = &quadrature->tiles;
  const Rule *rule = &quadrature->rule;
  FlatPoints sum = {0};
  int lane = 0;
  while (lane < LANES && cursor->fragment < cursor->end) {
    int64_t fragment = cursor->fragment;
    /* The rule's margins put zeros into the lanes of other fragments. */
    int offset = RULE_MARGIN + cursor->point - lane, length = rule->count + 2 * RULE_MARGIN;
    Lanes in_fragment[3], in_tile[3] = {0}, share = load(rule->weights + offset);
    EACH(c, dim) in_fragment[c] = load(rule->barycentric + c * length + offset);
    int left = rule->count - cursor->point, taken = left < LANES - lane ? left : LANES - lane;
    lane += taken, cursor->point += taken;
    if (taken == left)
      cursor->fragment++, cursor->point = 0;

    if (!quadrature->fragments.tiles) {
      EACH(a, dim) EACH(k, dim) sum.x[a] += in_fragment[k] * tiles->corners[(fragment * dim + a) * dim + k];
      EACH(a, dim) sum.area[a] += share * tiles->area[fragment * dim + a];
      continue;
    }
    int64_t tile = quadrature->fragments.tiles[fragment];
    share *= quadrature->fragments.shares[fragment];
    EACH(c, dim) EACH(k, dim)
      in_tile[k] += in_fragment[c] * quadrature->fragments.corners[(fragment * dim + c) * dim + k];
    EACH(a, dim) EACH(k, dim) sum.x[a] += in_tile[k] * tiles->corners[(tile * dim + a) * dim + k];
    EACH(r, dim - 1) EACH(k, dim)
      sum.reference[r] += in_tile[k] * tiles->reference[(tile * (dim - 1) + r) * dim + k];
    EACH(a, dim) sum.area[a] += share * tiles->area[tile * dim + a];
    sum.reference_weight += share * tiles->reference_area[tile];
  }
  *points = sum;
  /* Padding repeats a point, where all maps are regular. */
  for (; lane < LANES; lane++) {
    EACH(a, dim) points->x[a][lane] = sum.x[a][0];
    EACH(r, dim - 1) points->reference[r][lane] = sum.reference[r][0];
  }
}

int next_points(const Quadrature *quadrature, Cursor *cursor, FlatPoints *points) {
  if (cursor->fragment == cursor->end)
    return 0;
  if (quadrature->dim == 2)
    fill(quadrature, 2, cursor, points);
  else
    fill(quadrature, 3, cursor, points);
  return 1;
}

void tabulate(const Monomials *monomials, int dim, const Lanes *reference, Lanes *values) {
  Lanes along[3][monomials->highest + 1];
  EACH(a, dim) powers_of(reference[a], monomials->highest + 1, along[a]);
  EACH(k, monomials->count) {
    const int64_t *powers = monomials->powers + k * dim;
    Lanes value = dim == 1 ? along[0][powers[0]] : along[0][powers[0]] * along[1][powers[1]];
    values[k] = dim == 3 ? value * along[2][powers[2]] : value;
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

void place_in_cell(const Quadrature *quadrature, int64_t cell, const Lanes *x, Place *place) {
  int dim = quadrature->dim;
  const double *origin = quadrature->maps.origin + cell * dim;
  const double *inverse = quadrature->maps.inverse + cell * dim * dim;
  EACH(r, dim) {
    place->reference[r] = all(0);
    EACH(a, dim) {
      place->inverse[r][a] = all(inverse[r * dim + a]);
      place->reference[r] += inverse[r * dim + a] * (x[a] - origin[a]);
    }
  }
}

/* The offsets from the origin, and their derivatives along so many reference axes. */
static inline __attribute__((always_inline)) void map(const Polynomials *offsets, const int dim,
                                                      const int axes, int64_t facet,
                                                      const Lanes *reference, Lanes *x,
                                                      Lanes tangents[3][3]) {
  const Monomials *monomials = &offsets->monomials;
  int terms = monomials->count;
  Lanes table[terms], sums[4][3] = {0};
  tabulate(monomials, axes, reference, table);
  const double *coefficients = offsets->coefficients + facet * dim * terms;
  EACH(k, terms) {
    EACH(a, dim) sums[dim][a] += coefficients[a * terms + k] * table[k];
    EACH(r, axes) {
      Lanes derivative = slope(monomials, axes, table, k, r);
      EACH(a, dim) sums[r][a] += coefficients[a * terms + k] * derivative;
    }
  }
  EACH(a, dim) x[a] = sums[dim][a];
  EACH(r, dim) EACH(a, dim) tangents[r][a] = sums[r][a];
}

void onto_surface(const Surface *surface, int dim, int64_t facet, const FlatPoints *flat,
                  TruePoints *points) {
  Lanes tangents[3][3], cofactors[3][3];
  if (dim == 2)
    map(&surface->offsets, 2, 1, facet, flat->reference, points->x, tangents);
  else
    map(&surface->offsets, 3, 2, facet, flat->reference, points->x, tangents);
  /* The last cofactors are normal to the tangents. In 2D they turn the other way than a surface. */
  cofactors_of(dim, tangents, cofactors);
  double sign = dim == 2 ? -surface->outward[facet] : surface->outward[facet];
  EACH(a, dim) {
    points->area[a] = sign * cofactors[dim - 1][a] * flat->reference_weight;
    points->x[a] += surface->origins[facet * dim + a];
  }
}

void onto_facet(const FacetMaps *maps, int dim, int64_t facet, const FlatPoints *flat,
                TruePoints *points, Place *place) {
  Lanes tangents[3][3], cofactors[3][3], orientation;
  EACH(r, dim) {
    const double *axes = maps->axes + (facet * dim + r) * (dim - 1);
    place->reference[r] = all(maps->starts[facet * dim + r]);
    EACH(k, dim - 1) place->reference[r] += axes[k] * flat->reference[k];
  }
  if (dim == 2)
    map(&maps->offsets, 2, 2, facet, place->reference, points->x, tangents);
  else
    map(&maps->offsets, 3, 3, facet, place->reference, points->x, tangents);
  Lanes determinant = cofactors_of(dim, tangents, cofactors);
  EACH(lane, LANES) orientation[lane] = copysign(1, determinant[lane]);
  Lanes reciprocal = 1 / determinant;
  EACH(a, dim) {
    /* Nanson's formula, for cells of either orientation. */
    Lanes area = {0};
    EACH(r, dim) area += maps->normals[facet * dim + r] * cofactors[r][a];
    points->area[a] = area * orientation * flat->reference_weight;
    points->x[a] += maps->origins[facet * dim + a];
    EACH(r, dim) place->inverse[r][a] = cofactors[r][a] * reciprocal;
  }
}
