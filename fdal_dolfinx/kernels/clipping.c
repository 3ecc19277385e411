/* Clips tiles: against any planes, or along those of a grid, one axis after the other. */
#include "lanes.h"

/* A convex part of a tile. Each plane adds at most one corner; rounding may add another. */
#define MOST_CORNERS 16
/* Less of a tile than this lies between two covers only by rounding. */
#define LEAST_SHARE 1e-12
typedef struct {
  int count;
  double corners[MOST_CORNERS][3]; /* In the tile's barycentric coordinates. */
} Polygon;

typedef struct {
  const Found *found;
  const Grid *grid;
  const double *corners; /* Of the current tile: [axis][corner] */
  int64_t tile;
} Splitter;

static Polygon whole_tile(int dim) { return (Polygon){dim, {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}}; }

static double at_corner(int dim, const Polygon *polygon, int64_t corner, const double *values) {
  double value = 0;
  EACH(k, dim) value += polygon->corners[corner][k] * values[k];
  return value;
}

/* Sutherland and Hodgman's step: the part where sign · (coordinate - plane) is positive. */
static void clip(int dim, const Polygon *whole, const double *coordinates, double plane,
                 double sign, Polygon *part) {
  double levels[3], heights[MOST_CORNERS], highest = 0;
  EACH(k, dim) levels[k] = sign * (coordinates[k] - plane);
  EACH(c, whole->count) {
    heights[c] = at_corner(dim, whole, c, levels);
    highest = heights[c] > highest ? heights[c] : highest;
  }
  part->count = 0;
  for (int c = 0; highest > 0 && c < whole->count && part->count + 2 <= MOST_CORNERS; c++) {
    int next = c + 1 < whole->count ? c + 1 : 0, has_edge = dim == 3 || next;
    if (heights[c] >= 0)
      memcpy(part->corners[part->count++], whole->corners[c], sizeof whole->corners[c]);
    if (has_edge && (heights[c] >= 0) != (heights[next] >= 0)) {
      double share = heights[c] / (heights[c] - heights[next]);
      double *crossing = part->corners[part->count++];
      const double *from = whole->corners[c], *to = whole->corners[next];
      EACH(k, 3) crossing[k] = from[k] + share * (to[k] - from[k]);
    }
  }
}

/* The slab that holds a coordinate; the outermost reach to infinity. */
static int64_t slab_of(const double *planes, int64_t slabs, double coordinate) {
  int64_t low = 0, high = slabs;
  while (high - low > 1) {
    int64_t middle = (low + high) / 2;
    if (coordinate >= planes[middle])
      low = middle;
    else
      high = middle;
  }
  return low;
}

/* Writes a fan of simplices, as far as there is room. */
static void emit(const Found *found, const Polygon *polygon, int64_t tile, int64_t cell) {
  int dim = found->dim;
  for (int step = 0; step + dim <= polygon->count; step++) {
    int64_t fragment = (*found->count)++;
    if (fragment >= found->capacity)
      continue;
    double *corners = found->corners + fragment * dim * dim;
    EACH(c, dim) EACH(k, dim) corners[c * dim + k] = polygon->corners[c ? step + c : 0][k];
    const double *a = corners, *b = a + dim, *c = b + dim;
    double share = b[1] - a[1];
    if (dim == 3)
      share = share * (c[2] - a[2]) - (b[2] - a[2]) * (c[1] - a[1]);
    found->shares[fragment] = fabs(share);
    found->tiles[fragment] = tile;
    found->cells[fragment] = cell;
  }
}

/* `entry` counts the rank's table of cells along the axes that are done. */
static void split(const Splitter *splitter, const Polygon *polygon, int axis, const double *planes,
                  int64_t entry) {
  const Grid *grid = splitter->grid;
  int dim = splitter->found->dim;
  if (axis == dim) {
    if (grid->cells[entry] >= 0)
      emit(splitter->found, polygon, splitter->tile, grid->cells[entry]);
    return;
  }
  const double *coordinates = splitter->corners + axis * dim;
  double least = INFINITY, most = -INFINITY;
  EACH(c, polygon->count) {
    double value = at_corner(dim, polygon, c, coordinates);
    least = value < least ? value : least, most = value > most ? value : most;
  }
  int64_t slabs = grid->slabs[axis], last = slab_of(planes, slabs, most);
  for (int64_t slab = slab_of(planes, slabs, least); slab <= last; slab++) {
    int64_t local = slab - grid->first[axis];
    if (local < 0 || local >= grid->shape[axis])
      continue;
    const Polygon *inside = polygon;
    Polygon above, between;
    if (least <= planes[slab] || most >= planes[slab + 1]) {
      clip(dim, polygon, coordinates, planes[slab], 1, &above);
      clip(dim, &above, coordinates, planes[slab + 1], -1, &between);
      inside = &between;
    }
    if (inside->count)
      split(splitter, inside, axis + 1, planes + slabs + 1, entry * grid->shape[axis] + local);
  }
}

int split_tiles(const Found *found, int64_t count, const int64_t *tiles, const Grid *grid,
                const double *corners) {
  Polygon whole = whole_tile(found->dim);
  EACH(k, count) {
    Splitter splitter = {found, grid, corners + tiles[k] * found->dim * found->dim, tiles[k]};
    split(&splitter, &whole, 0, grid->planes, 0);
  }
  return 0;
}

int clip_tiles(const Found *found, int64_t count, const int64_t *tiles, const int64_t *cells,
               int functions, const double *levels) {
  int dim = found->dim;
  EACH(pair, count) {
    Polygon parts[2] = {whole_tile(dim)};
    EACH(f, functions)
      clip(dim, parts + f % 2, levels + (pair * functions + f) * dim, 0, 1, parts + (f + 1) % 2);
    emit(found, parts + functions % 2, tiles[pair], cells[pair]);
  }
  return 0;
}

static double share_of_tile(int dim, const Polygon *polygon) {
  const double(*at)[3] = polygon->corners;
  if (polygon->count < dim)
    return 0;
  if (dim == 2)
    return fabs(at[1][1] - at[0][1]);
  double share = 0;
  EACH(c, polygon->count) {
    const double *next = at[(c + 1) % polygon->count];
    share += (at[c][1] - at[0][1]) * (next[2] - at[0][2]) - (at[c][2] - at[0][2]) * (next[1] - at[0][1]);
  }
  return fabs(share);
}

/* Emits what the covers from `first` to `end` leave of a polygon. */
static void subtract(const Found *found, const Polygon *polygon, int64_t tile, const double *levels,
                     int64_t first, int64_t end) {
  int dim = found->dim;
  if (share_of_tile(dim, polygon) < LEAST_SHARE)
    return;
  if (polygon->count > MOST_CORNERS - 5) {
    /* Three more planes must find room, so a corner is cut off first. */
    Polygon rest = *polygon, ear = {3};
    rest.count--;
    EACH(c, 3) memcpy(ear.corners[c], polygon->corners[c ? rest.count - 2 + c : 0], sizeof ear.corners[c]);
    subtract(found, &ear, tile, levels, first, end);
    subtract(found, &rest, tile, levels, first, end);
    return;
  }
  for (int64_t cover = first; cover < end; cover++) {
    const double *functions = levels + cover * dim * dim;
    Polygon within[4] = {*polygon}, beside;
    EACH(f, dim) clip(dim, within + f, functions + f * dim, 0, 1, within + f + 1);
    if (share_of_tile(dim, within + dim) < LEAST_SHARE)
      continue;
    EACH(f, dim) {
      clip(dim, within + f, functions + f * dim, 0, -1, &beside);
      subtract(found, &beside, tile, levels, cover + 1, end);
    }
    return;
  }
  emit(found, polygon, tile, -1);
}

int uncover_tiles(const Found *found, int64_t count, const int64_t *tiles, const int64_t *starts,
                  const int64_t *ends, const double *levels) {
  Polygon whole = whole_tile(found->dim);
  EACH(k, count) subtract(found, &whole, tiles[k], levels, starts[k], ends[k]);
  return 0;
}
