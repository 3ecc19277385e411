/* Inverts the maps of cells, for a group of points at a time. */
#include "lanes.h"

#define STEPS 20
#define SETTLED 1e-9

/* A point that is still far from a cell after so many steps does not lie in it. */
#define FAR_STEPS 4

/* Takes Newton's step for the cells whose coefficients, [axis][monomial], stand in the lanes. */
static void newton_step(const Monomials *monomials, int dim, const Lanes *coefficients,
                        const Lanes *target, Place *place, Lanes *step) {
  int terms = monomials->count;
  Lanes table[terms], miss[3], tangents[3][3] = {0}, cofactors[3][3];
  tabulate(monomials, dim, place->reference, table);
  EACH(a, dim) miss[a] = target[a];
  EACH(k, terms) {
    EACH(a, dim) miss[a] -= coefficients[a * terms + k] * table[k];
    EACH(r, dim) {
      Lanes derivative = slope(monomials, dim, table, k, r);
      EACH(a, dim) tangents[r][a] += coefficients[a * terms + k] * derivative;
    }
  }
  Lanes reciprocal = 1 / cofactors_of(dim, tangents, cofactors);
  EACH(r, dim) {
    step[r] = all(0);
    EACH(a, dim) {
      place->inverse[r][a] = cofactors[r][a] * reciprocal;
      step[r] += place->inverse[r][a] * miss[a];
    }
    place->reference[r] += step[r];
  }
}

void settle(const FacetMaps *maps, int dim, int64_t facet, const Lanes *x, Place *place) {
  int numbers = dim * maps->offsets.monomials.count;
  Lanes coefficients[numbers], target[3], step[3];
  EACH(k, numbers) coefficients[k] = all(maps->offsets.coefficients[facet * numbers + k]);
  EACH(a, dim) target[a] = x[a] - maps->origins[facet * dim + a];
  for (int steps = 0, moving = 1; moving && steps < STEPS; steps++) {
    newton_step(&maps->offsets.monomials, dim, coefficients, target, place, step);
    moving = 0;
    EACH(r, dim) EACH(lane, LANES) moving |= fabs(step[r][lane]) >= SETTLED;
  }
}

int invert_maps(int dim, const Polynomials *maps, const double *start, int64_t count,
                const int64_t *cells, const double *targets, double *references) {
  int numbers = dim * maps->monomials.count;
  Lanes coefficients[numbers], target[3], step[3];
  Place place;
  Lanes *reference = place.reference;
  for (int64_t first = 0; first < count; first += LANES) {
    int pending[LANES], left = 0;
    EACH(lane, LANES) {
      left += pending[lane] = first + lane < count;
      int64_t point = pending[lane] ? first + lane : first;
      EACH(k, numbers) coefficients[k][lane] = maps->coefficients[cells[point] * numbers + k];
      EACH(a, dim) target[a][lane] = targets[point * dim + a], references[point * dim + a] = NAN;
    }
    EACH(r, dim) reference[r] = all(start[r]);
    for (int steps = 0; left && steps <= STEPS; steps++) {
      newton_step(&maps->monomials, dim, coefficients, target, &place, step);
      EACH(lane, LANES) {
        int near = 1, settled = 1;
        EACH(r, dim) {
          near &= fabs(reference[r][lane] - 0.5) < 4;
          settled &= fabs(step[r][lane]) < SETTLED;
          /* Far outside, the map folds over. The first steps in a thin curved cell lead there. */
          reference[r][lane] = fmin(fmax(reference[r][lane], -3.5), 4.5);
        }
        if (!pending[lane] || (near ? !settled : steps < FAR_STEPS))
          continue;
        pending[lane] = 0, left--;
        EACH(r, near ? dim : 0) references[(first + lane) * dim + r] = reference[r][lane];
      }
    }
  }
  return 0;
}
