/* Adds local matrices up into compressed rows, one node's rows at a time. */
#include "lanes.h"

/* One row of a local matrix. */
typedef struct {
  int32_t block;
  uint32_t group : 22, row : 10;
} Source;

typedef struct {
  int64_t *starts; /* [node + 1]: each node's range of sources */
  Source *sources;
  uint64_t *bits;  /* A bit for each column; all clear between rows. */
  int32_t *words;  /* Which words of those bits are in use. */
  int32_t *places; /* [column]: its place in the current row */
} Work;

static void release(Work *work) {
  free(work->starts), free(work->sources), free(work->bits), free(work->words), free(work->places);
}

/* Sorts the sources by their node. */
static int set_up(const BlockSum *sum, Work *work) {
  int64_t words = sum->columns / 64 + 1, sources = 1;
  EACH(g, sum->groups) sources += sum->blocks[g].count * sum->blocks[g].height;
  *work = (Work){
      .starts = calloc(sum->rows + 2, sizeof(int64_t)),
      .sources = malloc(sources * sizeof(Source)),
      .bits = calloc(words, sizeof(uint64_t)),
      .words = malloc((words + 1) * sizeof(int32_t)),
      .places = malloc(64 * words * sizeof(int32_t)),
  };
  if (!work->starts || !work->sources || !work->bits || !work->words || !work->places) {
    release(work);
    return 1;
  }
  EACH(g, sum->groups) EACH(k, sum->blocks[g].count * sum->blocks[g].height) {
    int32_t node = sum->blocks[g].rows[k];
    if (0 <= node && node < sum->rows)
      work->starts[node + 2]++;
  }
  EACH(node, sum->rows) work->starts[node + 2] += work->starts[node + 1];
  /* Filling a range moves its start to where the next one starts. */
  EACH(g, sum->groups) EACH(block, sum->blocks[g].count) EACH(row, sum->blocks[g].height) {
    int32_t node = sum->blocks[g].rows[block * sum->blocks[g].height + row];
    if (0 <= node && node < sum->rows)
      work->sources[work->starts[node + 1]++] = (Source){block, g, row};
  }
  return 0;
}

/* Sets the bits of a node's columns, and returns the number of words in use. */
static int mark_columns(const BlockSum *sum, Work *work, int64_t node) {
  int used = 0;
  for (int64_t s = work->starts[node]; s < work->starts[node + 1]; s++) {
    const Blocks *blocks = sum->blocks + work->sources[s].group;
    const int32_t *columns = blocks->columns + (int64_t)work->sources[s].block * blocks->width;
    EACH(j, blocks->width) {
      uint32_t column = columns[j], word = column / 64;
      work->words[used] = word;
      used += !work->bits[word];
      work->bits[word] |= UINT64_C(1) << column % 64;
    }
  }
  return used;
}

int count_couplings(const BlockSum *sum, int64_t *counts) {
  Work work;
  if (set_up(sum, &work))
    return 1;
  /* Here a column's place is the last node that had it. */
  EACH(column, sum->columns) work.places[column] = -1;
  EACH(node, sum->rows) {
    int64_t count = 0;
    for (int64_t s = work.starts[node]; s < work.starts[node + 1]; s++) {
      const Blocks *blocks = sum->blocks + work.sources[s].group;
      const int32_t *columns = blocks->columns + (int64_t)work.sources[s].block * blocks->width;
      EACH(j, blocks->width) {
        count += work.places[columns[j]] != node;
        work.places[columns[j]] = node;
      }
    }
    counts[node] += count;
  }
  release(&work);
  return 0;
}

static int ascending(const void *a, const void *b) { return *(int32_t *)a - *(int32_t *)b; }

static void sort(int32_t *values, int count) {
  if (count > 100) {
    qsort(values, count, sizeof *values, ascending);
    return;
  }
  for (int i = 1; i < count; i++) {
    int32_t value = values[i];
    int j = i;
    for (; j && values[j - 1] > value; j--)
      values[j] = values[j - 1];
    values[j] = value;
  }
}

/* Writes the columns of a node's first row, and notes their places. */
static void list_columns(const BlockSum *sum, Work *work, int64_t node, const Index *numbers,
                         Index *columns) {
  int used = mark_columns(sum, work, node), size = sum->components, place = 0;
  sort(work->words, used);
  EACH(w, used) {
    int32_t word = work->words[w];
    for (uint64_t bits = work->bits[word]; bits; bits &= bits - 1) {
      int32_t column = 64 * word + __builtin_ctzll(bits);
      work->places[column] = place;
      EACH(e, size) columns[place++] = size * numbers[column] + e;
    }
    work->bits[word] = 0;
  }
}

int sum_blocks(const BlockSum *sum, const Index *numbers, const Rows *rows) {
  Index *starts = rows->starts, *columns = rows->columns;
  Work work;
  if (set_up(sum, &work))
    return 1;
  int size = sum->components;
  EACH(node, sum->rows) {
    int64_t first = starts[node * size], length = starts[node * size + 1] - first;
    list_columns(sum, &work, node, numbers, columns + first);
    for (int c = 1; c < size; c++)
      memcpy(columns + first + c * length, columns + first, length * sizeof *columns);
    for (int64_t s = work.starts[node]; s < work.starts[node + 1]; s++) {
      Source source = work.sources[s];
      const Blocks *blocks = sum->blocks + source.group;
      const int32_t *nodes = blocks->columns + (int64_t)source.block * blocks->width;
      const int64_t *strides = blocks->strides;
      const double *row = blocks->values + source.block * strides[0] + source.row * strides[3];
      EACH(c, size) EACH(e, size) {
        const double *from = row + c * strides[1] + e * strides[2];
        double *to = rows->values + first + c * length + e;
        EACH(j, blocks->width) to[work.places[nodes[j]]] += from[j * strides[4]];
      }
    }
  }
  release(&work);
  return 0;
}
