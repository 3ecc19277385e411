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
  while (lane < LANES && cursor->piece < cursor->end) {
    int64_t piece = cursor->piece, tile = quadrature->pieces.tiles[piece];
    /* The rule's margins put zeros into the lanes of other pieces. */
    int offset = RULE_MARGIN + cursor->point - lane, length = rule->count + 2 * RULE_MARGIN;
    Lanes in_piece[3], in_tile[3] = {0}, share = load(rule->weights + offset);
    EACH(c, dim) in_piece[c] = load(rule->barycentric + c * length + offset);
    int left = rule->count - cursor->point, taken = left < LANES - lane ? left : LANES - lane;
    lane += taken, cursor->point += taken;
    if (taken == left)
      cursor->piece++, cursor->point = 0;

    share *= quadrature->pieces.shares[piece];
    EACH(c, dim) EACH(k, dim)
      in_tile[k] += in_piece[c] * quadrature->pieces.corners[(piece * dim + c) * dim + k];
    EACH(a, dim) EACH(k, dim) {
      sum.x[a] += in_tile[k] * tiles->corners[(tile * dim + a) * dim + k];
      sum.reference[a] += in_tile[k] * tiles->reference[(tile * dim + a) * dim + k];
    }
    EACH(a, dim) sum.area[a] += share * tiles->area[tile * dim + a];
    sum.reference_weight += share * tiles->reference_area[tile];
  }
  *points = sum;
  /* Padding repeats a point, where all maps are regular. */
  for (; lane < LANES; lane++)
    EACH(a, dim) points->x[a][lane] = sum.x[a][0], points->reference[a][lane] = sum.reference[a][0];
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
  Lanes along[3][monomials->highest + 1];
  EACH(a, dim) powers_of(reference[a], monomials->highest + 1, along[a]);
  EACH(k, monomials->count) {
    const int64_t *powers = monomials->powers + k * dim;
    Lanes value = along[0][powers[0]] * along[1][powers[1]];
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
  Lanes tangents[3][3], cofactors[3][3], orientation;
  if (dim == 2)
    map(&maps->offsets, 2, facet, flat->reference, points->x, tangents);
  else
    map(&maps->offsets, 3, facet, flat->reference, points->x, tangents);
  Lanes determinant = cofactors_of(dim, tangents, cofactors);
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
