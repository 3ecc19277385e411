/* Nitsche's terms, which join the fields on the two sides of an interface.

   The normal n leaves the *front* side, whose facets make the interface, and enters the *back*
   side. Each side has the flux q(u) = β∇u·n, or the traction, less the part g·n that a load on ∇v
   gives without any field. With the jump [u] = back - front, a weighted mean {q} of the two fluxes,
   a penalty γ and a contact resistance R, the terms are, after Juntunen and Stenberg (2009),

       matrix:  ∫ ( γ [u] [v] + {q(u)} [v] + {q(v)} [u] - R {q(u)} {q(v)} ) / (1 + γR)
       load:    ∫ {g·n} ( [v] - R {q(v)} ) / (1 + γR)

   u and v are monomials here. methods/sharp/interfaces.py chooses the weights and the penalty. */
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
static void trace(Traces *traces, int group, int dim, int64_t entity, const Place *place,
                  const Lanes *normal) {
  const Monomials *monomials = &traces->material->monomials;
  int count = traces->count, pairs = traces->components * traces->components, slots = 1 + dim;
  Lanes law[pairs][slots][slots], values[count], slopes[count][3];
  evaluate(&traces->material->law, entity, pairs * slots * slots, dim, place->reference, law[0][0]);
  tabulate(monomials, dim, place->reference, values);
  EACH(k, count) {
    traces->values[k][group] = values[k];
    slopes[k][2] = all(0);
    EACH(r, dim) slopes[k][r] = slope(monomials, dim, values, k, r);
  }
  EACH(pair, pairs) {
    Lanes by_slot[4] = {0}, along[3] = {0};
    EACH(slot, slots) EACH(a, dim) by_slot[slot] += normal[a] * law[pair][1 + a][slot];
    EACH(r, dim) EACH(a, dim) along[r] += place->inverse[r][a] * by_slot[1 + a];
    Row *fluxes = traces->fluxes + pair * count;
    EACH(k, count)
      fluxes[k][group] = by_slot[0] * values[k] + along[0] * slopes[k][0] +
                         along[1] * slopes[k][1] + along[2] * slopes[k][2];
  }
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
      Place place;
      place_in_cell(quadrature, cell, points.x, &place);
      trace(&traces, groups++, quadrature->dim, cell, &place, points.area);
      if (groups == GROUPS || (ends_cell && cursor.fragment == cursor.end)) {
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
  Traces front, back;
  const Polynomials *functions; /* The front's, in place of its monomials, if it has no share. */
  Row weights;                  /* Over 1 + γR. */
  Row resisted_weights;         /* Times R. */
  int groups, resists;
} Sides;

/* One group of points on both sides. */
typedef struct {
  Place front, back;
  Lanes normal[3], weights;
} Meeting;

static void meet(const Quadrature *quadrature, const Interface *interface, int64_t patch,
                 const FlatPoints *flat, Meeting *points) {
  int dim = quadrature->dim;
  int64_t facet = quadrature->facets[patch], behind = quadrature->cells[patch];
  TruePoints curved;
  if (interface->front_maps)
    onto_facet(interface->front_maps, dim, facet, flat, &curved, &points->front);
  if (!interface->front_maps) {
    memcpy(points->normal, flat->area, sizeof flat->area);
    place_in_cell(quadrature, behind, flat->x, &points->back);
    points->front = points->back;
  } else if (interface->back_maps) {
    /* Two facets share the points of the tiles, which both cells' maps must be inverted for. */
    memcpy(points->normal, flat->area, sizeof flat->area);
    place_in_cell(quadrature, behind, flat->x, &points->back);
    settle(interface->back_maps, dim, behind, flat->x, &points->back);
    settle(interface->front_maps, dim, facet, flat->x, &points->front);
  } else {
    memcpy(points->normal, curved.area, sizeof curved.area);
    place_in_cell(quadrature, behind, curved.x, &points->back);
  }
  points->weights = normalise(dim, points->normal);
}

static void trace_both(Sides *sides, const Quadrature *quadrature, const Interface *interface,
                       int64_t patch, const Meeting *points) {
  int dim = quadrature->dim, group = sides->groups++;
  int64_t facet = quadrature->facets[patch];
  Lanes normal[3], resistance;
  EACH(a, dim) normal[a] = interface->back_share[patch] * points->normal[a];
  trace(&sides->back, group, dim, quadrature->cells[patch], &points->back, normal);
  if (sides->functions) {
    Lanes values[sides->front.count];
    evaluate(sides->functions, facet, sides->front.count, dim, points->front.reference, values);
    EACH(k, sides->front.count) sides->front.values[k][group] = values[k];
  } else {
    EACH(a, dim) normal[a] = interface->front_share[patch] * points->normal[a];
    trace(&sides->front, group, dim, facet, &points->front, normal);
  }

  evaluate(&interface->resistance, facet, 1, dim, points->front.reference, &resistance);
  EACH(lane, LANES) resistance[lane] = resistance[lane] > 0 ? resistance[lane] : 0;
  sides->resists |= total(resistance) > 0;
  sides->weights[group] = points->weights / (1 + interface->penalty[patch] * resistance);
  sides->resisted_weights[group] = sides->weights[group] * resistance;
}

/* The penalty's term has the form of those with a flux, so they take it along. */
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

/* The formula's matrix, at the points that have been tabulated. */
static void add_matrices(Sides *sides, double penalty, Terms terms) {
  Traces *front = &sides->front, *back = &sides->back;
  int groups = sides->groups, front_has_flux = !sides->functions;
  /* -R {q(u)} {q(v)} */
  if (sides->resists)
    add_flux_products(back, back, -0.5, sides->resisted_weights, groups, terms.back);
  if (sides->resists && front_has_flux) {
    add_flux_products(front, front, -0.5, sides->resisted_weights, groups, terms.front);
    add_flux_products(front, back, -1, sides->resisted_weights, groups, terms.across);
  }
  /* The back's flux and the penalty, against [v]. */
  add_to_fluxes(back, penalty / 2, groups);
  add_work(back, back, 1, sides, terms.back);
  add_to_fluxes(back, penalty / 2, groups);
  add_work(front, back, -1, sides, terms.across);
  /* The front's flux, and the rest of the penalty. */
  if (front_has_flux) {
    EACH(c, back->components) EACH(e, back->components)
      add_products(fluxes_of(front, e, c), front->count, back->values, back->count, 1,
                   sides->weights, groups, part(terms.across, front, back, c, e));
    add_to_fluxes(front, -penalty / 2, groups);
    add_work(front, front, -1, sides, terms.front);
  } else {
    EACH(c, back->components)
      add_products(front->values, front->count, front->values, front->count, penalty / 2,
                   sides->weights, groups, part(terms.front, front, front, c, c));
  }
}

static int release(Sides *sides) {
  int failed = !sides->front.values || !sides->back.values;
  free(sides->front.values);
  free(sides->back.values);
  return failed;
}

int nitsche_matrices(const Quadrature *quadrature, const Interface *interface,
                     const Polynomials *functions, int count, const Terms *terms) {
  Traces front = allocate(&interface->front, count, interface->front.components);
  Sides sides = {.front = front, .back = new_traces(&interface->back), .functions = functions};
  Traces *back = &sides.back;
  FlatPoints flat;
  Meeting points;
  EACH(patch, front.values && back->values ? quadrature->count : 0) {
    Terms own = {.front = terms->front + quadrature->facets[patch] * block_size(&front, &front),
                 .back = terms->back + quadrature->cells[patch] * block_size(back, back),
                 .across = terms->across + patch * block_size(&front, back)};
    Cursor cursor = first_point(quadrature, patch);
    while (next_points(quadrature, &cursor, &flat)) {
      meet(quadrature, interface, patch, &flat, &points);
      trace_both(&sides, quadrature, interface, patch, &points);
      if (sides.groups == GROUPS || cursor.fragment == cursor.end) {
        add_matrices(&sides, interface->penalty[patch], own);
        sides.groups = sides.resists = 0;
      }
    }
  }
  return release(&sides);
}

/* Adds a side's share of {g·n}. */
static void add_given_flux(const Polynomials *load, int64_t entity, int dim, int components,
                           const Place *place, const Lanes *normal, double share, Lanes *flux) {
  Lanes density[components][1 + dim];
  evaluate(load, entity, components * (1 + dim), dim, place->reference, density[0]);
  EACH(c, components) EACH(a, dim) flux[c] += share * density[c][1 + a] * normal[a];
}

/* The formula's load on the side that has this sign in the jump, at one group of points. */
static void add_load(const Traces *test, double sign, const Sides *sides, const Lanes *given,
                     double *local) {
  EACH(e, test->components) EACH(k, test->count) {
    Lanes work = sign * sides->weights[0] * given[e] * test->values[k][0];
    EACH(c, test->components)
      work -= sides->resisted_weights[0] * given[c] * fluxes_of(test, c, e)[k][0];
    local[e * test->count + k] += total(work);
  }
}

int nitsche_loads(const Quadrature *quadrature, const Interface *interface,
                  const Polynomials *front_load, const Polynomials *back_load, double *on_front,
                  double *on_back) {
  Sides sides = {.front = new_traces(&interface->front), .back = new_traces(&interface->back)};
  int dim = quadrature->dim, size = interface->front.components;
  FlatPoints flat;
  Meeting points;
  EACH(patch, sides.front.values && sides.back.values ? quadrature->count : 0) {
    int64_t facet = quadrature->facets[patch], behind = quadrature->cells[patch];
    Cursor cursor = first_point(quadrature, patch);
    while (next_points(quadrature, &cursor, &flat)) {
      meet(quadrature, interface, patch, &flat, &points);
      sides.groups = 0;
      trace_both(&sides, quadrature, interface, patch, &points);
      Lanes given[3] = {0};
      add_given_flux(front_load, facet, dim, size, &points.front, points.normal,
                     interface->front_share[patch], given);
      add_given_flux(back_load, behind, dim, size, &points.back, points.normal,
                     interface->back_share[patch], given);
      add_load(&sides.front, -1, &sides, given, on_front + facet * size * sides.front.count);
      add_load(&sides.back, 1, &sides, given, on_back + behind * size * sides.back.count);
    }
  }
  return release(&sides);
}
