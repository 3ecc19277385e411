/* The integrals over the interface of products of values and fluxes, for monomials. */
#include "lanes.h"

/* So many groups of points are tabulated, and then multiplied together. */
#define GROUPS (160 / LANES)

/* One function at those points. */
typedef Lanes Row[GROUPS];

/* One side's monomials at those points. */
typedef struct {
  const Material *material;
  int count, components;
  Row *values; /* [monomial] */
  Row *fluxes; /* [flux component][field component][monomial] */
} Traces;

static Traces allocate(const Material *material, int count, int components) {
  Row *rows = aligned_alloc(sizeof(Lanes), (1 + components * components) * count * sizeof(Row));
  return (Traces){material, count, components, rows, rows + count};
}

static Traces new_traces(const Material *material) {
  return allocate(material, material->monomials.count, material->components);
}

static Row *fluxes_of(const Traces *traces, int64_t flux_component, int64_t field_component) {
  return traces->fluxes + (flux_component * traces->components + field_component) * traces->count;
}

/* Tabulates a group: the values, and the fluxes along `normal`, which need not be a unit. */
static void trace(Traces *traces, int group, int dim, int64_t entity, const Lanes *reference,
                  Lanes inverse[3][3], const Lanes *normal) {
  const Monomials *monomials = &traces->material->monomials;
  int count = traces->count, pairs = traces->components * traces->components, slots = 1 + dim;
  Lanes law[pairs][slots][slots], values[count], slopes[count][3];
  evaluate(&traces->material->law, entity, pairs * slots * slots, dim, reference, law[0][0]);
  tabulate(monomials, dim, reference, values);
  EACH(k, count) {
    traces->values[k][group] = values[k];
    slopes[k][2] = all(0);
    EACH(r, dim) slopes[k][r] = slope(monomials, dim, values, k, r);
  }
  EACH(pair, pairs) {
    Lanes by_slot[4] = {0}, along[3] = {0};
    EACH(slot, slots) EACH(a, dim) by_slot[slot] += normal[a] * law[pair][1 + a][slot];
    EACH(r, dim) EACH(a, dim) along[r] += inverse[r][a] * by_slot[1 + a];
    Row *fluxes = traces->fluxes + pair * count;
    EACH(k, count)
      fluxes[k][group] = by_slot[0] * values[k] + along[0] * slopes[k][0] +
                         along[1] * slopes[k][1] + along[2] * slopes[k][2];
  }
}

static void trace_in_cell(Traces *traces, int group, const Quadrature *quadrature, int64_t cell,
                          const Lanes *x, const Lanes *normal) {
  int dim = quadrature->dim;
  Lanes reference[3], inverse[3][3];
  pull_back(quadrature, cell, x, reference);
  const double *entries = quadrature->maps.inverse + cell * dim * dim;
  EACH(r, dim) EACH(a, dim) inverse[r][a] = all(entries[r * dim + a]);
  trace(traces, group, dim, cell, reference, inverse, normal);
}

/* Turns normals times weights into unit normals, and returns the weights. */
static Lanes normalise(int dim, Lanes *area) {
  Lanes squares = {0}, lengths, reciprocals;
  EACH(a, dim) squares += area[a] * area[a];
  EACH(lane, LANES) {
    lengths[lane] = sqrt(squares[lane]);
    reciprocals[lane] = lengths[lane] > 0 ? 1 / lengths[lane] : 0;
  }
  EACH(a, dim) area[a] *= reciprocals;
  return lengths;
}

/* Adds the sums of factor · weights · left[i] · right[j] to products[i][j]. Three by three of
   them fit into any processor's registers. */
static void add_products(Row *left, int height, Row *right, int width, double factor,
                         const Lanes *weights, int groups, double *products) {
  int symmetric = left == right;
  for (int i = 0; i < height; i += 3) {
    Row weighted[3];
    EACH(di, 3) EACH(g, groups)
      weighted[di][g] = factor * weights[g] * left[i + di < height ? i + di : i][g];
    for (int j = symmetric ? i : 0; j < width; j += 3) {
      const Lanes *columns[3];
      EACH(dj, 3) columns[dj] = right[j + dj < width ? j + dj : j];
      Lanes sums[3][3] = {0};
      EACH(g, groups) EACH(di, 3) EACH(dj, 3) sums[di][dj] += weighted[di][g] * columns[dj][g];
      EACH(di, 3) EACH(dj, 3) {
        if (i + di >= height || j + dj >= width)
          continue;
        double sum = total(sums[di][dj]);
        products[(i + di) * width + j + dj] += sum;
        if (symmetric && j > i)
          products[(j + dj) * width + i + di] += sum;
      }
    }
  }
}

static int64_t block_size(const Traces *test, const Traces *trial) {
  return test->components * trial->components * test->count * trial->count;
}

/* The part of a local matrix for one pair of components. */
static double *part(double *local, const Traces *test, const Traces *trial, int64_t c, int64_t e) {
  return local + (c * test->components + e) * test->count * trial->count;
}

static void add_flux_products(const Traces *test, const Traces *trial, double factor,
                              const Lanes *weights, int groups, double *local) {
  int components = test->components;
  EACH(c, components) EACH(e, components) EACH(k, components)
    add_products(fluxes_of(test, k, c), test->count, fluxes_of(trial, k, e), trial->count, factor,
                 weights, groups, part(local, test, trial, c, e));
}

int flux_products(const Quadrature *quadrature, const Material *outer, double *by_cell) {
  Traces traces = new_traces(outer);
  if (!traces.values)
    return 1;
  FlatPoints points;
  Row weights;
  int groups = 0;
  EACH(patch, quadrature->count) {
    int64_t cell = quadrature->cells[patch];
    int ends_cell = patch + 1 == quadrature->count || quadrature->cells[patch + 1] != cell;
    Cursor cursor = first_point(quadrature, patch);
    while (next_points(quadrature, &cursor, &points)) {
      weights[groups] = normalise(quadrature->dim, points.area);
      trace_in_cell(&traces, groups++, quadrature, cell, points.x, points.area);
      if (groups == GROUPS || (ends_cell && cursor.piece == cursor.end)) {
        double *local = by_cell + cell * block_size(&traces, &traces);
        add_flux_products(&traces, &traces, 1, weights, groups, local);
        groups = 0;
      }
    }
  }
  free(traces.values);
  return 0;
}

/* Both sides at some points of a patch. The fluxes hold each side's share of the mean. */
typedef struct {
  Traces outer, inner;
  const Polynomials *functions; /* The inner ones, if that side has no share. */
  Row weights;          /* Over 1 + γR. */
  Row resisted_weights; /* Times R. */
  int groups, resists;
} Sides;

static void trace_both(Sides *sides, const Quadrature *quadrature, const Contact *contact,
                       int64_t patch, const FlatPoints *flat) {
  int dim = quadrature->dim, group = sides->groups++;
  int64_t facet = quadrature->facets[patch];
  TruePoints points;
  onto_facet(quadrature, facet, flat, &points);
  Lanes weights = normalise(dim, points.area), normal[3], resistance;
  EACH(a, dim) normal[a] = contact->outer_share[patch] * points.area[a];
  trace_in_cell(&sides->outer, group, quadrature, quadrature->cells[patch], points.x, normal);
  if (sides->functions) {
    Lanes values[sides->inner.count];
    evaluate(sides->functions, facet, sides->inner.count, dim, flat->reference, values);
    EACH(k, sides->inner.count) sides->inner.values[k][group] = values[k];
  } else {
    EACH(a, dim) normal[a] = contact->inner_share[patch] * points.area[a];
    trace(&sides->inner, group, dim, facet, flat->reference, points.inverse, normal);
  }

  evaluate(&contact->resistance, facet, 1, dim, flat->reference, &resistance);
  EACH(lane, LANES) resistance[lane] = resistance[lane] > 0 ? resistance[lane] : 0;
  sides->resists |= total(resistance) > 0;
  sides->weights[group] = weights / (1 + contact->penalty[patch] * resistance);
  sides->resisted_weights[group] = sides->weights[group] * resistance;
}

/* The penalty's term has the form of the two with a flux, so each takes half of it along. */
static void add_to_fluxes(Traces *traces, double multiple, int groups) {
  EACH(c, traces->components) EACH(k, traces->count) EACH(g, groups)
    fluxes_of(traces, c, c)[k][g] += multiple * traces->values[k][g];
}

/* Adds the sums of factor · weights · values · fluxes. */
static void add_work(const Traces *test, const Traces *trial, double factor, const Sides *sides,
                     double *local) {
  EACH(c, test->components) EACH(e, test->components)
    add_products(test->values, test->count, fluxes_of(trial, c, e), trial->count, factor,
                 sides->weights, sides->groups, part(local, test, trial, c, e));
}

/* The jump is the outer value less the inner one. */
static void add_two_sided(Sides *sides, double penalty, Terms terms) {
  Traces *outer = &sides->outer, *inner = &sides->inner;
  int groups = sides->groups;
  if (sides->resists) {
    add_flux_products(outer, outer, -0.5, sides->resisted_weights, groups, terms.by_cell);
    add_flux_products(inner, inner, -0.5, sides->resisted_weights, groups, terms.by_facet);
    add_flux_products(inner, outer, -1, sides->resisted_weights, groups, terms.by_patch);
  }
  add_to_fluxes(outer, penalty / 2, groups);
  add_to_fluxes(inner, -penalty / 2, groups);
  add_work(outer, outer, 1, sides, terms.by_cell);
  add_work(inner, inner, -1, sides, terms.by_facet);
  add_work(inner, outer, -1, sides, terms.by_patch);
  EACH(c, outer->components) EACH(e, outer->components)
    add_products(fluxes_of(inner, e, c), inner->count, outer->values, outer->count, 1,
                 sides->weights, groups, part(terms.by_patch, inner, outer, c, e));
}

static void add_one_sided(Sides *sides, double penalty, Terms terms) {
  Traces *outer = &sides->outer, *inner = &sides->inner;
  int groups = sides->groups;
  if (sides->resists)
    add_flux_products(outer, outer, -0.5, sides->resisted_weights, groups, terms.by_cell);
  add_to_fluxes(outer, penalty / 2, groups);
  add_work(outer, outer, 1, sides, terms.by_cell);
  add_to_fluxes(outer, penalty / 2, groups);
  add_work(inner, outer, -1, sides, terms.by_patch);
  EACH(c, outer->components)
    add_products(inner->values, inner->count, inner->values, inner->count, penalty / 2,
                 sides->weights, groups, part(terms.by_facet, inner, inner, c, c));
}

/* Frees the sides' tables afterwards. */
static int add_terms(Sides *sides, const Quadrature *quadrature, const Contact *contact,
                     const Terms *terms) {
  Traces *outer = &sides->outer, *inner = &sides->inner;
  int failed = !outer->values || !inner->values;
  FlatPoints flat;
  EACH(patch, failed ? 0 : quadrature->count) {
    Terms own = {terms->by_cell + quadrature->cells[patch] * block_size(outer, outer),
                 terms->by_facet + quadrature->facets[patch] * block_size(inner, inner),
                 terms->by_patch + patch * block_size(inner, outer)};
    Cursor cursor = first_point(quadrature, patch);
    while (next_points(quadrature, &cursor, &flat)) {
      trace_both(sides, quadrature, contact, patch, &flat);
      if (sides->groups == GROUPS || cursor.piece == cursor.end) {
        (sides->functions ? add_one_sided : add_two_sided)(sides, contact->penalty[patch], own);
        sides->groups = sides->resists = 0;
      }
    }
  }
  free(outer->values);
  free(inner->values);
  return failed;
}

int nitsche_terms(const Quadrature *quadrature, const Material *outer, const Material *inner,
                  const Contact *contact, const Terms *terms) {
  Sides sides = {.outer = new_traces(outer), .inner = new_traces(inner)};
  return add_terms(&sides, quadrature, contact, terms);
}

int one_sided_terms(const Quadrature *quadrature, const Material *outer,
                    const Polynomials *functions, int count, const Contact *contact,
                    const Terms *terms) {
  Traces inner = allocate(NULL, count, outer->components);
  Sides sides = {.outer = new_traces(outer), .inner = inner, .functions = functions};
  return add_terms(&sides, quadrature, contact, terms);
}
