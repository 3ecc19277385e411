/* Splits and adds sparse matrices, by their compressed rows. */
#include "lanes.h"

int count_foreign(int64_t rows, int64_t first, const Rows *whole, Index *starts) {
  EACH(row, rows) {
    Index count = 0;
    for (Index k = whole->starts[row]; k < whole->starts[row + 1]; k++)
      count += whole->columns[k] < first || whole->columns[k] >= first + rows;
    starts[row + 1] = starts[row] + count;
  }
  return 0;
}

int move_foreign(int64_t rows, int64_t first, const Rows *whole, const Rows *foreign) {
  Index own = 0, moved = 0;
  EACH(k, whole->starts[rows]) {
    Index column = whole->columns[k];
    if (column < first || column >= first + rows)
      foreign->columns[moved] = column, foreign->values[moved++] = whole->values[k];
    else
      whole->columns[own] = column - first, whole->values[own++] = whole->values[k];
  }
  EACH(row, rows + 1) whole->starts[row] -= foreign->starts[row];
  return 0;
}

#define EXHAUSTED INT64_MAX

int merge_rows(const Merge *merge, const Rows *one, const Rows *other, const Rows *sum) {
  const int8_t *kept = merge->kept;
  int size = merge->diagonal;
  int64_t written = sum->starts[merge->begin];
  for (int64_t row = merge->begin; row < merge->end; row++) {
    int64_t i = one->starts[row - merge->begin], i_end = one->starts[row - merge->begin + 1];
    int64_t j = other->starts[row], j_end = other->starts[row + 1];
    /* The diagonal's block is a third list of columns, with zeros. */
    int64_t own = size ? row - row % size : 0, own_end = own + size;
    while (i < i_end || j < j_end || own < own_end) {
      int64_t in_one = i < i_end ? one->columns[i] + merge->shift : EXHAUSTED;
      int64_t in_other = j < j_end ? other->columns[j] : EXHAUSTED;
      int64_t column = in_one < in_other ? in_one : in_other;
      int on_diagonal = own < own_end && own <= column;
      if (on_diagonal)
        column = own++;
      double value = in_one == column ? one->values[i++] : 0;
      value += in_other == column ? other->values[j++] : 0;
      if (on_diagonal || !size || (kept[row] && kept[column]))
        sum->columns[written] = column, sum->values[written++] = merge->factor * value;
    }
    sum->starts[row + 1] = written;
  }
  return 0;
}
