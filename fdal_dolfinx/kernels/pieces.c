/* Where points lie among the fragments in their cell, and which sheets face each other there. */
#include "lanes.h"

/* A ray's further crossings in one cell are ignored. */
#define MOST_CROSSINGS 64

typedef struct {
  double x, y, z;
} Vector;

typedef struct {
  double distance;
  int64_t sheet;
  int enters; /* The body. */
} Crossing;

static Vector vector(int dim, const double *v) { return (Vector){v[0], v[1], dim == 3 ? v[2] : 0}; }
static Vector minus(Vector a, Vector b) { return (Vector){a.x - b.x, a.y - b.y, a.z - b.z}; }
static Vector scaled(Vector a, double s) { return (Vector){s * a.x, s * a.y, s * a.z}; }
static double dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }

static Vector cross(Vector a, Vector b) {
  return (Vector){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

/* A fragment's corners as seen from a point. */
static void corners_from(const Outline *outline, int64_t fragment, Vector point, Vector *corners) {
  int dim = outline->dim;
  EACH(c, dim) corners[c] = minus(vector(dim, outline->corners + (fragment * dim + c) * dim), point);
}

/* Whether the line through the origin along a direction meets a simplex. */
static int pierces(int dim, const Vector *corners, Vector direction) {
  int left = 0, right = 0;
  EACH(c, dim) {
    Vector next = dim == 3 ? corners[(c + 1) % 3] : (Vector){0, 0, 1};
    double turn = dot(cross(corners[c], next), direction);
    left |= turn > 0, right |= turn < 0;
  }
  return dim == 3 ? left != right : left && right;
}

static double distance_to_edges(int dim, const Vector *corners) {
  double least = INFINITY;
  EACH(c, dim == 3 ? 3 : 1) {
    Vector edge = minus(corners[(c + 1) % dim], corners[c]);
    double share = fmin(fmax(-dot(corners[c], edge) / dot(edge, edge), 0), 1);
    Vector nearest = minus(corners[c], scaled(edge, -share));
    least = fmin(least, dot(nearest, nearest));
  }
  return sqrt(least);
}

int nearest_fragments(const Outline *outline, double tie, int64_t count, const int64_t *cells,
                      const double *points, int64_t *fragments, double *distances) {
  int dim = outline->dim;
  EACH(k, count) {
    double least = INFINITY, its_height = 0;
    for (int64_t f = outline->starts[cells[k]]; f < outline->starts[cells[k] + 1]; f++) {
      Vector corners[3], normal = vector(dim, outline->normals + f * dim);
      corners_from(outline, f, vector(dim, points + k * dim), corners);
      double height = -dot(corners[0], normal);
      if (fabs(height) > least + tie)
        continue;
      double distance =
          pierces(dim, corners, normal) ? fabs(height) : distance_to_edges(dim, corners);
      /* At an edge, the fragment that faces the point most squarely tells its side. */
      if (distance < least - tie || (distance < least + tie && fabs(height) > fabs(its_height)))
        least = distance, its_height = height, fragments[k] = f;
    }
    distances[k] = copysign(least, its_height);
  }
  return 0;
}

static int64_t root(int64_t *parents, int64_t member) {
  while (parents[member] != member)
    member = parents[member] = parents[parents[member]];
  return member;
}

/* The crossings of a ray, the nearest first. */
static int find_crossings(const Outline *outline, const int64_t *sheets, int64_t cell, Vector start,
                          Vector direction, Crossing *crossings) {
  int dim = outline->dim, count = 0;
  for (int64_t f = outline->starts[cell]; f < outline->starts[cell + 1]; f++) {
    Vector corners[3], normal = vector(dim, outline->normals + f * dim);
    corners_from(outline, f, start, corners);
    double rate = dot(direction, normal), distance = dot(corners[0], normal) / rate;
    if (count == MOST_CROSSINGS || !(distance > 0) || !pierces(dim, corners, direction))
      continue;
    int place = count++;
    for (; place && crossings[place - 1].distance > distance; place--)
      crossings[place] = crossings[place - 1];
    crossings[place] = (Crossing){distance, sheets[f], rate < 0};
  }
  return count;
}

int join_sheets(const Outline *outline, const int64_t *sheets, const Rays *rays, int64_t *parents) {
  int dim = outline->dim;
  EACH(k, rays->count) {
    Crossing crossings[MOST_CROSSINGS];
    Vector start = vector(dim, rays->starts + k * dim);
    Vector direction = minus(vector(dim, rays->targets + k * dim), start);
    int count = find_crossings(outline, sheets, rays->cells[k], start, direction, crossings);
    int64_t left = rays->sources[k]; /* What the ray has last left; negative in the body. */
    EACH(c, count) {
      if (crossings[c].enters && left >= 0)
        parents[root(parents, left)] = root(parents, crossings[c].sheet);
      left = crossings[c].enters ? -1 : crossings[c].sheet;
    }
  }
  return 0;
}
