/* What Python may call. CFFI reads this file as it stands, so it has no preprocessor lines.

   Arrays are in C's order, with their axes in brackets. A struct's fields have the names of the
   Python records that fill it. Kernels add to their results, and return 1 if memory runs out.
   `Index` is PETSc's integer. */

/* Products of powers of t = 2X - 1, for reference coordinates X. The first is 1. */
typedef struct {
  int count, highest; /* The highest power of any one coordinate. */
  const int64_t *powers; /* [monomial][axis] */
  const int64_t *lower;  /* [monomial][axis]: the earlier one with that power less by one, or 0 */
} Monomials;

/* A polynomial with several values on each cell or facet. */
typedef struct {
  Monomials monomials;
  const double *coefficients; /* [entity][value][monomial] */
} Polynomials;

/* The reference coordinates, [point][axis], at which the points' cells reach their targets, by
   Newton's method from `start`. They are set to NaN where it fails. */
int invert_maps(int dim, const Polynomials *maps, const double *start, int64_t count,
                const int64_t *cells, const double *targets, double *references);

/* The boxes between some planes, and this rank's cells among them. */
typedef struct {
  const int64_t *slabs;         /* [axis] */
  const double *planes;         /* One more than the slabs, for each axis in turn. */
  const int64_t *first, *shape; /* [axis]: the slabs that the table of cells spans */
  const int32_t *cells;         /* Negative for a box of another rank. */
} Grid;

/* Room for fragments. `count` becomes that of all of them, even if it exceeds the `capacity`. */
typedef struct {
  int dim;
  int64_t capacity, *count;
  int64_t *tiles, *cells;
  double *corners, *shares; /* As in `Fragments`. */
} Found;

/* Splits so many `tiles` along a grid's planes, from `corners` [tile][axis][corner]. */
int split_tiles(const Found *found, int64_t count, const int64_t *tiles, const Grid *grid,
                const double *corners);

/* Keeps of so many pairs of a tile and a cell the part where `levels` [pair][function][corner] are
   all positive. */
int clip_tiles(const Found *found, int64_t count, const int64_t *tiles, const int64_t *cells,
               int functions, const double *levels);

/* Keeps of so many tiles what their covers leave bare. A tile's covers go from its start to its end,
   and each lies where its `levels` [cover][function][corner], one for each corner, are positive. */
int uncover_tiles(const Found *found, int64_t count, const int64_t *tiles, const int64_t *starts,
                  const int64_t *ends, const double *levels);

typedef struct {
  const double *corners;        /* [tile][axis][corner] */
  const double *reference;      /* [tile][axis of the reference facet][corner] */
  const double *area;           /* [tile][axis] */
  const double *reference_area; /* [tile] */
} Tiles;

typedef struct {
  const int64_t *tiles;  /* [fragment]; null if each tile is one fragment, and has no facet */
  const double *corners; /* [fragment][corner][barycentric coordinate in the tile] */
  const double *shares;  /* [fragment] */
} Fragments;

/* Eight zeros stand before each row of points, and eight after it. */
typedef struct {
  int count;
  const double *barycentric; /* [corner][point] */
  const double *weights;     /* [point], adding up to one */
} Rule;

typedef struct {
  const double *origins; /* [facet][axis] */
  Polynomials offsets;   /* From the origin, with a value for each axis, on the reference facet. */
  const double *outward; /* [facet] */
} Surface;

/* The maps of a body's cells behind some of its facets. */
typedef struct {
  const double *origins; /* [facet][axis] */
  Polynomials offsets;   /* From the origin, with a value for each axis, on the reference cell. */
  /* Each facet in its reference cell: X = start + axes ξ. */
  const double *starts, *normals; /* [facet][reference axis] */
  const double *axes;             /* [facet][reference axis][axis of the reference facet] */
} FacetMaps;

typedef struct {
  const double *origin;  /* [cell][axis] */
  const double *inverse; /* [cell][reference axis][axis] */
} AffineCells;

/* Some patches, with the rule to take on each of their fragments. */
typedef struct {
  int dim;
  int64_t count;
  const int64_t *starts, *ends; /* [patch]: its range of fragments */
  const int64_t *facets;        /* [patch] */
  const int64_t *cells;         /* [patch]: its row of `maps`, and of the results by cell */
  Tiles tiles;
  Fragments fragments;
  Rule rule;
  AffineCells maps;
} Quadrature;

/* One side of an interface, whose entities are cut cells or a body's facets. */
typedef struct {
  int components;
  Monomials monomials;
  Polynomials law; /* Its values: [test component][trial component][test slot][trial slot] */
} Material;

/* The integrals over the tiles of monomials times the normal's first component. `moments` has an
   axis for the cells, and one for the powers of each coordinate, of the lengths in `shape`. */
int flat_moments(const Quadrature *quadrature, const int64_t *shape, double *moments);

/* Those of the monomials alone over the thin shell between the tiles and the true facets. */
int shell_moments(const Quadrature *quadrature, const Surface *surface, const int64_t *shape,
                  double *moments);

/* The integrals over the tiles of the products of the monomials' fluxes.
   Local matrices are [entity][test component][trial component][test monomial][trial monomial]. */
int flux_products(const Quadrature *quadrature, const Material *outer, double *by_cell);

/* The front's entities are the quadrature's facets, and the back's are its cells. */
typedef struct {
  Material front, back;
  const double *front_share, *back_share, *penalty; /* [patch] */
  Polynomials resistance;                           /* By the front's facet. */
  const FacetMaps *front_maps; /* Null if both sides are pieces of one cut cell. */
  /* Null if the quadrature's maps of the back's cells are exact, and not only a first guess. */
  const FacetMaps *back_maps;
} Interface;

typedef struct {
  double *front, *back; /* By entity. The block is this plus its transpose. */
  double *across;       /* By patch, with the front's test functions and the back's trial ones. */
} Terms;

/* Nitsche's terms, for `count` functions of the front: its monomials if `functions` is null. These
   go by facet, and serve where the front has no share in the mean flux. */
int nitsche_matrices(const Quadrature *quadrature, const Interface *interface,
                     const Polynomials *functions, int count, const Terms *terms);

/* Their loads, [entity][component][monomial], from those of the sides, [component][slot]. */
int nitsche_loads(const Quadrature *quadrature, const Interface *interface,
                  const Polynomials *front_load, const Polynomials *back_load, double *on_front,
                  double *on_back);

/* The fragments in some cells, seen from each cell's origin. */
typedef struct {
  int dim;
  const int64_t *starts; /* [cell + 1] */
  const double *corners; /* [fragment][corner][axis] */
  const double *normals; /* [fragment][axis]: of length one, out of the body */
} Outline;

/* For each point, [point][axis], the nearest fragment in its cell, and the distance to it, which is
   negative in the body. Distances within `tie` of each other count as equal. */
int nearest_fragments(const Outline *outline, double tie, int64_t count, const int64_t *cells,
                      const double *points, int64_t *fragments, double *distances);

typedef struct {
  int64_t count;
  const int64_t *cells;
  const int64_t *sources;         /* A number for the start, beyond those of the sheets. */
  const double *starts, *targets; /* [ray][axis] */
} Rays;

/* Joins the sheets, and the sources, between which a ray runs outside the body. `sheets` go by
   fragment, and `parents` is a forest of both, in which each begins as its own parent. */
int join_sheets(const Outline *outline, const int64_t *sheets, const Rays *rays, int64_t *parents);

/* The sides of a reference cell. A plane is a unit normal, and then its product with any point. */
typedef struct {
  int dim, sides, width;
  const double *planes;  /* [side][axis + 1], with outward normals */
  const double *corners; /* [side][width][axis], in the order around the side */
} ReferenceCell;

/* Flat, convex polygons, and which of them may meet each of some cells. */
typedef struct {
  int64_t cells;
  const int64_t *starts; /* [cell + 1]: its range of `tiles` */
  const int64_t *tiles;
  int width;
  const double *corners; /* [tile][width][axis]; a tile with fewer corners repeats its last */
} TilesByCell;

/* A binary tree of planes for each cell. `count` becomes that of all forks, even if it exceeds the
   `capacity`. A cell has one leaf more than it has forks, and the leaves go by cell. */
typedef struct {
  int64_t capacity, *count;
  int64_t *starts;   /* [cell + 1]: its range of forks */
  double *planes;    /* [fork][axis + 1], in the reference cell */
  int32_t *children; /* [fork][behind, ahead]: a fork of the same cell, or ~leaf */
} Forest;

int grow_trees(const ReferenceCell *shape, const AffineCells *maps, const TilesByCell *tiles,
               const Forest *forest);

/* The leaves at some points of the reference cell, [point][axis]. */
int find_leaves(int dim, const Forest *forest, int64_t count, const int64_t *cells,
                const double *points, int64_t *leaves);

/* The convex polygons between two leaves, or between a leaf and a side of its cell. */
typedef struct {
  const int64_t *capacity; /* [walls, corners] */
  int64_t *counts;         /* The same. They become those of all, even beyond the capacity. */
  int64_t *behind, *ahead; /* [wall]: a leaf, counted over the chosen cells alone; or ~side ahead */
  int64_t *starts;         /* [wall + 1]: its range of corners */
  double *areas;
  double *corners, *normals, *middles; /* [corner or wall][axis] */
} Walls;

int find_walls(const ReferenceCell *shape, const Forest *forest, int64_t count, const int64_t *cells,
               const Walls *walls);

typedef struct {
  int64_t count;
  const int64_t *pieces; /* [leaf]; negative if it is in none */
  const double *apexes;  /* [piece][axis] */
} Cones;

/* Splits each piece into simplices from its apex, and adds up their volumes times the coefficients
   of the power series in t of 1 / Π (1 - (2X - 1)·t), over the corners X. Up to factorials, those
   are its moments (Baldoni and others, 2011). `series` has an axis for the pieces, and one for the
   powers of each coordinate. */
int cone_series(int dim, int highest, const Walls *walls, const Cones *cones, double *series);

/* Local matrices of one shape. */
typedef struct {
  int64_t count;
  int height, width;
  const int32_t *rows;    /* [block][test node]; those outside the matrix are left out */
  const int32_t *columns; /* [block][trial node] */
  const double *values;
  const int64_t *strides; /* Of block, test component, trial component, test node, trial node. */
} Blocks;

typedef struct {
  int components;
  int32_t rows, columns; /* In nodes. */
  int groups;
  const Blocks *blocks; /* [group] */
} BlockSum;

/* The number of nodes that each row's node is coupled to. */
int count_couplings(const BlockSum *sum, int64_t *counts);

/* Compressed rows with sorted columns. */
typedef struct {
  Index *starts, *columns;
  double *values;
} Rows;

/* Fills rows that have their starts. `numbers`, which must ascend, go by the columns' nodes. */
int sum_blocks(const BlockSum *sum, const Index *numbers, const Rows *rows);

/* Sets of a symmetric, positive matrix's unknowns, and the factors of the matrix on each. */
typedef struct {
  int64_t count;
  const int64_t *starts; /* [block + 1]: its range of members */
  const int32_t *members;
  const int64_t *offsets; /* [block]: where its packed triangle begins */
  double *factors;        /* Zero at first. */
} SmallBlocks;

int factor_blocks(const Rows *matrix, int64_t rows, const SmallBlocks *blocks);

/* Improves x by an exact solve on each block in turn. */
int sweep_blocks(const Rows *matrix, const SmallBlocks *blocks, int backward, const double *load,
                 double *x);
