/* Divides cells into convex leaves by the planes of the tiles in them, and finds the leaves' walls.

   Everything is in the reference cell. A tile only proposes a plane: which shape a leaf lies in is
   asked afterwards, so tiles may cross, overlap or face either way. Points have three coordinates
   here, and a polygon in 2D is a segment. */
#include "lanes.h"

/* A tile this near a plane lies in it. */
#define TILE_SLACK 1e-11
/* The same for the corners of walls, which must close up to rounding. */
#define WALL_SLACK 1e-14
/* More tiles than this are first halved by a plane along the axes, which keeps the tree shallow. */
#define CROWD 128
/* Among fewer, the planes of so many are tried. */
#define TRIALS 16

typedef struct {
  double x[3];
} Point;

/* Ahead of it, normal·x exceeds the offset. */
typedef struct {
  Point normal;
  double offset;
} Plane;

static double dot(Point a, Point b) { return a.x[0] * b.x[0] + a.x[1] * b.x[1] + a.x[2] * b.x[2]; }

static Point along(Point start, double factor, Point step) {
  EACH(a, 3) start.x[a] += factor * step.x[a];
  return start;
}

static Point cross(Point a, Point b) {
  Point product;
  EACH(k, 3) product.x[k] = a.x[(k + 1) % 3] * b.x[(k + 2) % 3] - a.x[(k + 2) % 3] * b.x[(k + 1) % 3];
  return product;
}

static Point point_at(const double *coordinates, int dim) {
  return (Point){{coordinates[0], coordinates[1], dim == 3 ? coordinates[2] : 0}};
}

static Plane plane_at(const double *planes, int64_t row, int dim) {
  return (Plane){point_at(planes + row * (dim + 1), dim), planes[row * (dim + 1) + dim]};
}

/* The normal times the area of the simplex of a polygon's fan that ends at corner k. */
static Point fan_vector(const Point *polygon, int64_t k, int dim) {
  Point last = along(polygon[k], -1, polygon[0]);
  Point other = dim == 2 ? (Point){{0, 0, 2}} : along(polygon[k - 1], -1, polygon[0]);
  return along((Point){0}, 0.5, cross(other, last));
}

static double length(Point vector) { return sqrt(dot(vector, vector)); }

enum { WITHIN, BEHIND, AHEAD, ACROSS };

static int side_of(const Point *polygon, int count, Plane plane, double slack, double *heights) {
  int side = WITHIN;
  EACH(k, count) {
    double height = dot(plane.normal, polygon[k]) - plane.offset;
    side |= (height < -slack) * BEHIND | (height > slack) * AHEAD;
    heights[k] = fabs(height) > slack ? height : 0;
  }
  return side;
}

/* The part of a polygon where sign · height is positive. It has at most twice the corners. */
static int part_of(const Point *polygon, int count, const double *heights, double sign, Point *part) {
  int found = 0;
  EACH(k, count) {
    int64_t next = k + 1 < count ? k + 1 : 0;
    if (sign * heights[k] >= 0)
      part[found++] = polygon[k];
    if (heights[k] * heights[next] < 0 && (count > 2 || k == 0)) {
      double share = heights[k] / (heights[k] - heights[next]);
      part[found++] = along(polygon[k], share, along(polygon[next], -1, polygon[k]));
    }
  }
  return found;
}

/* ---- Growing the trees ---- */

typedef struct {
  Plane plane;
  int64_t first;
  int count;
} Tile;

/* Stacks of the tiles that are still to be placed, and of their corners. */
typedef struct {
  const Forest *forest;
  int dim, failed;
  int64_t first_fork, leaves;
  Tile *tiles;
  Point *corners;
  int64_t tile_count, tile_room, corner_count, corner_room;
} Grower;

static int make_room(Grower *g, int corners) {
  if (g->tile_count == g->tile_room || g->corner_count + corners > g->corner_room) {
    g->tile_room = 2 * g->tile_count + 64, g->corner_room = 2 * (g->corner_count + corners) + 512;
    Tile *tiles = realloc(g->tiles, g->tile_room * sizeof(Tile));
    Point *points = realloc(g->corners, g->corner_room * sizeof(Point));
    g->tiles = tiles ? tiles : g->tiles, g->corners = points ? points : g->corners;
    g->failed |= !tiles || !points;
  }
  return !g->failed;
}

/* Stacks the part of a tile that lies on one side of a plane, and tells whether there is any. */
static int stack_part(Grower *g, Tile tile, Plane plane, int wanted) {
  double heights[tile.count];
  int side = side_of(g->corners + tile.first, tile.count, plane, TILE_SLACK, heights);
  if (!(side & wanted) || !make_room(g, 2 * tile.count))
    return 0;
  if (side == ACROSS) {
    Point *part = g->corners + g->corner_count;
    int count = part_of(g->corners + tile.first, tile.count, heights, wanted == AHEAD ? 1 : -1, part);
    tile.first = g->corner_count, tile.count = count, g->corner_count += count;
  }
  g->tiles[g->tile_count++] = tile;
  return 1;
}

/* How many of some tiles a plane leaves on its two sides together, and on the fuller one. */
typedef struct {
  int64_t both, most;
} Split;

static Split split_by(const Grower *g, const Tile *tiles, int64_t count, Plane plane) {
  int64_t behind = 0, ahead = 0;
  EACH(t, count) {
    double heights[tiles[t].count];
    int side = side_of(g->corners + tiles[t].first, tiles[t].count, plane, TILE_SLACK, heights);
    behind += side & BEHIND, ahead += side >= AHEAD;
  }
  return (Split){behind + ahead, behind > ahead ? behind : ahead};
}

/* The plane of a tile that cuts few others, since each cut makes one more leaf, and that parts them
   evenly. In a crowd, one along the axes if that leaves far fewer on either side. */
static Plane choose_plane(const Grower *g, const Tile *tiles, int64_t count) {
  Plane best = tiles[0].plane;
  int64_t fewest = 3 * count / 4;
  EACH(a, count > CROWD ? g->dim : 0) {
    Plane plane = {0};
    plane.normal.x[a] = 1;
    EACH(t, count) EACH(k, tiles[t].count)
      plane.offset += g->corners[tiles[t].first + k].x[a] / (count * tiles[t].count);
    int64_t most = split_by(g, tiles, count, plane).most;
    if (most < fewest)
      best = plane, fewest = most;
  }
  if (fewest < 3 * count / 4)
    return best;
  int64_t trials = count < TRIALS ? count : TRIALS, least = INT64_MAX;
  EACH(trial, trials) {
    Plane plane = tiles[(2 * trial + 1) * count / (2 * trials)].plane;
    Split split = split_by(g, tiles, count, plane);
    int64_t cost = 4 * split.both + split.most;
    if (cost < least)
      best = plane, least = cost;
  }
  return best;
}

/* Grows a tree for the stacked tiles from `first` on, and returns its root. */
static int32_t grow(Grower *g, int64_t first) {
  const Forest *forest = g->forest;
  int64_t end = g->tile_count, corners = g->corner_count;
  if (first == end)
    return ~g->leaves++;
  Plane plane = choose_plane(g, g->tiles + first, end - first);
  int64_t fork = (*forest->count)++;
  int32_t children[2];
  EACH(child, 2) {
    for (int64_t t = first; t < end; t++)
      stack_part(g, g->tiles[t], plane, child ? AHEAD : BEHIND);
    children[child] = grow(g, end);
    g->tile_count = end, g->corner_count = corners;
  }
  if (fork < forest->capacity) {
    EACH(a, g->dim) forest->planes[fork * (g->dim + 1) + a] = plane.normal.x[a];
    forest->planes[fork * (g->dim + 1) + g->dim] = plane.offset;
    memcpy(forest->children + 2 * fork, children, sizeof children);
  }
  return fork - g->first_fork;
}

/* Stacks what a cell holds of a tile, whose last corner may be repeated. */
static void stack_tile(Grower *g, const ReferenceCell *shape, const AffineCells *maps, int64_t cell,
                       const double *corners, int count) {
  int dim = g->dim;
  while (count > dim && !memcmp(corners + (count - 1) * dim, corners + (count - 2) * dim, dim * sizeof(double)))
    count--;
  if (!make_room(g, count))
    return;
  Point *polygon = g->corners + g->corner_count, area = {0};
  EACH(k, count) {
    Point offset = along(point_at(corners + k * dim, dim), -1, point_at(maps->origin + cell * dim, dim));
    polygon[k] = (Point){0};
    EACH(r, dim) polygon[k].x[r] = dot(point_at(maps->inverse + (cell * dim + r) * dim, dim), offset);
  }
  for (int k = dim - 1; k < count; k++)
    area = along(area, 1, fan_vector(polygon, k, dim));
  if (!(length(area) > 1e-100))
    return;
  Tile tile = {.plane.normal = along((Point){0}, 1 / length(area), area), .first = g->corner_count, .count = count};
  g->corner_count += count;
  EACH(side, shape->sides) {
    if (!stack_part(g, tile, plane_at(shape->planes, side, dim), BEHIND))
      return;
    tile = g->tiles[--g->tile_count];
  }
  /* Each tile must lie in its own plane, whatever the rounding, or it would never be used up. */
  polygon = g->corners + tile.first;
  tile.plane.offset = dot(tile.plane.normal, polygon[0]);
  EACH(k, tile.count) {
    double height = dot(tile.plane.normal, polygon[k]) - tile.plane.offset;
    polygon[k] = along(polygon[k], -height, tile.plane.normal);
  }
  g->tiles[g->tile_count++] = tile;
}

int grow_trees(const ReferenceCell *shape, const AffineCells *maps, const TilesByCell *tiles,
               const Forest *forest) {
  Grower g = {.forest = forest, .dim = shape->dim};
  EACH(cell, tiles->cells) {
    g.tile_count = g.corner_count = g.leaves = 0;
    forest->starts[cell] = g.first_fork = *forest->count;
    for (int64_t pair = tiles->starts[cell]; pair < tiles->starts[cell + 1]; pair++) {
      const double *corners = tiles->corners + tiles->tiles[pair] * tiles->width * g.dim;
      stack_tile(&g, shape, maps, cell, corners, tiles->width);
    }
    grow(&g, 0);
  }
  forest->starts[tiles->cells] = *forest->count;
  free(g.tiles), free(g.corners);
  return g.failed;
}

int find_leaves(int dim, const Forest *forest, int64_t count, const int64_t *cells,
                const double *points, int64_t *leaves) {
  EACH(p, count) {
    int64_t first = forest->starts[cells[p]];
    int32_t at = forest->starts[cells[p] + 1] > first ? 0 : ~0;
    while (at >= 0) {
      Plane plane = plane_at(forest->planes, first + at, dim);
      at = forest->children[2 * (first + at) + (dot(plane.normal, point_at(points + p * dim, dim)) > plane.offset)];
    }
    leaves[p] = first + cells[p] + ~at;
  }
  return 0;
}

/* ---- The walls ---- */

/* One cell's tree, and where its walls go. */
typedef struct {
  const ReferenceCell *shape;
  const double *planes;
  const int32_t *children;
  const Walls *walls;
  int64_t first_leaf;
  int dim;
} Mason;

/* The planes that bound a fork's part of the cell, each with that part behind it. */
typedef struct Bounds {
  Plane plane;
  const struct Bounds *next;
} Bounds;

static void add_wall(const Mason *m, const Point *polygon, int count, Point normal, int64_t behind,
                     int64_t ahead) {
  const Walls *walls = m->walls;
  int dim = m->dim;
  double area = 0;
  Point middle = {0};
  for (int k = dim - 1; k < count; k++)
    area += length(fan_vector(polygon, k, dim));
  if (!(area > 0))
    return;
  int64_t wall = walls->counts[0]++, first = walls->counts[1];
  walls->counts[1] += count;
  if (wall >= walls->capacity[0] || first + count > walls->capacity[1])
    return;
  walls->behind[wall] = behind, walls->ahead[wall] = ahead, walls->areas[wall] = area;
  walls->starts[wall] = first, walls->starts[wall + 1] = first + count;
  EACH(k, count) {
    middle = along(middle, 1.0 / count, polygon[k]);
    EACH(a, dim) walls->corners[(first + k) * dim + a] = polygon[k].x[a];
  }
  EACH(a, dim) walls->normals[wall * dim + a] = normal.x[a], walls->middles[wall * dim + a] = middle.x[a];
}

/* The side of a plane that a wall lies on. The wall's own plane is first taken off the other. That
   changes no height, but keeps all their digits where the two nearly coincide; without it, the walls
   in such planes would not agree on the line where they meet. */
static int side_of_wall(const Point *polygon, int count, Plane own, Plane plane, double *heights) {
  double sign = dot(own.normal, plane.normal) > 0 ? -1 : 1;
  Plane rest = {along(plane.normal, sign, own.normal), plane.offset + sign * own.offset};
  return side_of(polygon, count, rest, WALL_SLACK * length(rest.normal), heights);
}

/* Divides a polygon among the leaves of the subtree behind it, and of that ahead of it. On the side
   of a cell there is none ahead, and `side` is not negative. */
static void divide(const Mason *m, const Point *polygon, int count, Plane own, int32_t behind,
                   int32_t ahead, int side) {
  double heights[count];
  while (behind >= 0 || ahead >= 0) {
    int32_t *fork = behind >= 0 ? &behind : &ahead;
    const int32_t *children = m->children + 2 * *fork;
    Plane plane = plane_at(m->planes, *fork, m->dim);
    int where = side_of_wall(polygon, count, own, plane, heights);
    if (where == WITHIN)
      where = (dot(own.normal, plane.normal) > 0) == (fork == &ahead) ? AHEAD : BEHIND;
    if (where == ACROSS) {
      Point part[2 * count];
      EACH(child, 2) {
        *fork = children[child];
        divide(m, part, part_of(polygon, count, heights, child ? 1 : -1, part), own, behind, ahead, side);
      }
      return;
    }
    *fork = children[where == AHEAD];
  }
  add_wall(m, polygon, count, own.normal, m->first_leaf + ~behind, side < 0 ? m->first_leaf + ~ahead : ~side);
}

/* Divides what the bounds leave of a polygon in a fork's plane. */
static void clip_and_divide(const Mason *m, const Point *polygon, int count, int32_t fork,
                            const Bounds *bounds) {
  double heights[count];
  Plane own = plane_at(m->planes, fork, m->dim);
  for (; bounds; bounds = bounds->next) {
    int where = side_of_wall(polygon, count, own, bounds->plane, heights);
    if (where == ACROSS) {
      Point part[2 * count];
      clip_and_divide(m, part, part_of(polygon, count, heights, -1, part), fork, bounds->next);
    }
    if (where != BEHIND)
      return;
  }
  divide(m, polygon, count, own, m->children[2 * fork], m->children[2 * fork + 1], -1);
}

static void add_walls_below(const Mason *m, int32_t fork, const Bounds *bounds) {
  if (fork < 0)
    return;
  /* A square in the plane, wider than any reference cell. */
  Plane plane = plane_at(m->planes, fork, m->dim);
  Point middle = {{0.5, 0.5, m->dim == 3 ? 0.5 : 0}}, normal = plane.normal, square[4];
  middle = along(middle, plane.offset - dot(normal, middle), normal);
  Point one = cross(normal, fabs(normal.x[2]) < 0.7 ? (Point){{0, 0, 2}} : (Point){{2, 0, 0}});
  Point axes[2] = {one, cross(normal, one)};
  EACH(k, 4) square[k] = along(middle, k < 2 ? 1 : -1, axes[k % 2]);
  if (m->dim == 2)
    square[1] = square[2];
  clip_and_divide(m, square, m->dim == 2 ? 2 : 4, fork, bounds);

  Plane turned = {along((Point){0}, -1, normal), -plane.offset};
  add_walls_below(m, m->children[2 * fork], &(Bounds){plane, bounds});
  add_walls_below(m, m->children[2 * fork + 1], &(Bounds){turned, bounds});
}

int find_walls(const ReferenceCell *shape, const Forest *forest, int64_t count, const int64_t *cells,
               const Walls *walls) {
  int dim = shape->dim;
  Bounds sides[shape->sides];
  EACH(s, shape->sides) sides[s] = (Bounds){plane_at(shape->planes, s, dim), s ? sides + s - 1 : NULL};
  Mason m = {.shape = shape, .walls = walls, .dim = dim};
  EACH(c, count) {
    int64_t first = forest->starts[cells[c]], forks = forest->starts[cells[c] + 1] - first;
    m.planes = forest->planes + first * (dim + 1), m.children = forest->children + 2 * first;
    int32_t root = forks ? 0 : ~0;
    add_walls_below(&m, root, sides + shape->sides - 1);
    EACH(s, shape->sides) {
      Point polygon[shape->width];
      EACH(k, shape->width) polygon[k] = point_at(shape->corners + (s * shape->width + k) * dim, dim);
      divide(&m, polygon, shape->width, sides[s].plane, root, ~0, s);
    }
    m.first_leaf += forks + 1;
  }
  return 0;
}

/* ---- The moments of pieces ---- */

/* Divides a power series in t by 1 - (2X - 1)·t. `terms` go by the powers of each axis. */
static inline __attribute__((always_inline)) void extend(double *terms, const int dim, const int n,
                                                         const double *X) {
  double x = 2 * X[0] - 1, y = 2 * X[1] - 1, z = dim == 3 ? 2 * X[2] - 1 : 0;
  const int depth = dim == 3 ? n : 1;
  EACH(i, n) EACH(j, n) {
    double *row = terms + (i * n + j) * depth;
    if (i)
      EACH(k, depth) row[k] += x * row[k - n * depth];
    if (j)
      EACH(k, depth) row[k] += y * row[k - depth];
    EACH(k, depth - 1) row[k + 1] += z * row[k];
  }
}

/* Inlined for the usual sizes, so that the small loops unroll. */
static inline __attribute__((always_inline)) void add_cones(const int dim, const int n, const Walls *walls,
                                                            const Cones *cones, double *series) {
  const int size = n * n * (dim == 3 ? n : 1);
  EACH(wall, walls->counts[0]) {
    int64_t ahead = walls->ahead[wall];
    int64_t pieces[2] = {cones->pieces[walls->behind[wall]], ahead < 0 ? -1 : cones->pieces[ahead]};
    if (pieces[0] == pieces[1])
      continue;
    int count = walls->starts[wall + 1] - walls->starts[wall];
    const double *corners = walls->corners + walls->starts[wall] * dim;
    Point polygon[count];
    EACH(k, count) polygon[k] = point_at(corners + k * dim, dim);
    double sum[size], terms[size];
    memset(sum, 0, sizeof sum);
    for (int k = dim - 1; k < count; k++) {
      memset(terms, 0, sizeof terms);
      terms[0] = length(fan_vector(polygon, k, dim));
      EACH(back, dim - 1) extend(terms, dim, n, corners + (k - back) * dim);
      EACH(t, size) sum[t] += terms[t];
    }
    extend(sum, dim, n, corners);
    EACH(end, 2) {
      if (pieces[end] < 0)
        continue;
      Point from_apex = along(polygon[0], -1, point_at(cones->apexes + pieces[end] * dim, dim));
      double height = (end ? -1 : 1) * dot(point_at(walls->normals + wall * dim, dim), from_apex);
      EACH(t, size) series[pieces[end] * size + t] += height / dim * sum[t];
    }
  }
  EACH(piece, cones->count) extend(series + piece * size, dim, n, cones->apexes + piece * dim);
}

int cone_series(int dim, int highest, const Walls *walls, const Cones *cones, double *series) {
  if (dim == 3 && highest == 2)
    add_cones(3, 3, walls, cones, series);
  else if (dim == 3 && highest == 4)
    add_cones(3, 5, walls, cones, series);
  else
    add_cones(dim, highest + 1, walls, cones, series);
  return 0;
}
