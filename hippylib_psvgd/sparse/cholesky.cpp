// A multifrontal Cholesky factor, and on the same fronts an LU factor without pivoting.
//
// The fronts of a 2-D mesh are too small for BLAS calls to pay, hence the dense kernels here.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

#ifdef __AVX512F__
#include <immintrin.h>
#endif

#include "lanes.h"

namespace {

constexpr int PANEL = 4;     // columns updated together, as many as the registers hold
constexpr int TALL = 128;    // a front this tall is worked in strips
constexpr int STRIP = 64;    // columns eliminated between two updates of the rest
constexpr int AHEAD = 1024;  // how many of the factor's entries a solve fetches before their use
constexpr int SOON = 64;     // the same for the matrix's entries, which lie in another order

// A stretch of one of the factor's tables, which are read in order and so come quickly from memory.
template <class T>
struct Span {
  const T* data;
  size_t count;
  size_t size() const { return count; }
  const T* begin() const { return data; }
  const T* end() const { return data + count; }
  const T& operator[](size_t i) const { return data[i]; }
};

// Consecutive columns of the factor, stored as one dense block with the rows that they share.
struct Front {
  int first, width;
  Span<int> rows, children;
  Span<int> place_in_parent;          // of each row below the block's diagonal
  Span<std::pair<int, int>> entries;  // (offset in the dense front, index of the value)
  size_t offset;
  int height() const { return rows.size(); }
  int stride() const { return (height() + 3 * LANES - 1) / LANES * LANES; }
};

struct Draft {  // a front while it grows
  int first, width;
  std::vector<int> rows, children;
  int height() const { return rows.size(); }
};

struct Factor {
  int n;
  std::vector<int> order, position;
  std::vector<Front> fronts;
  std::vector<int> rows, children, places;  // the tables of all fronts
  std::vector<std::pair<int, int>> entries;
  // The matrix is L Vᵀ. Side 0 holds V and side 1 holds L; a Cholesky factor has side 0 alone.
  std::vector<double> blocks[2], dense[2], stack[2];  // a block's diagonal holds reciprocals
  std::vector<double> work;
  std::vector<double> several[2][3];  // each side's blocks, stack and front in several.h
  int sides = 1, several_sides = 1;
  double flops = 0;
  int tallest = 0;
};

std::vector<int> inverse(const std::vector<int>& order) {
  std::vector<int> position(order.size());
  for (size_t i = 0; i < order.size(); ++i) position[order[i]] = i;
  return position;
}

std::vector<int> elimination_tree(const int* starts, const int* columns,
                                  const std::vector<int>& order) {
  const std::vector<int> position = inverse(order);
  std::vector<int> parent(order.size(), -1), ancestor(order.size(), -1);
  for (int j = 0; j < int(order.size()); ++j)
    for (int p = starts[order[j]]; p < starts[order[j] + 1]; ++p)
      for (int i = position[columns[p]]; i != -1 && i < j;) {
        const int next = ancestor[i];
        ancestor[i] = j;
        if (next == -1) parent[i] = j;
        i = next;
      }
  return parent;
}

// Renumber so that every subtree is contiguous, which lets the updates live on a stack.
std::vector<int> postordered(const std::vector<int>& order, const std::vector<int>& parent) {
  const int n = order.size();
  std::vector<int> size(n, 1), free_end(n), result(n);
  for (int j = 0; j < n; ++j)
    if (parent[j] != -1) size[parent[j]] += size[j];
  for (int j = n - 1, roots_end = n; j >= 0; --j) {
    int& end = parent[j] == -1 ? roots_end : free_end[parent[j]];
    result[free_end[j] = end - 1] = order[j];
    end -= size[j];
  }
  return result;
}

std::vector<Draft> find_fronts(const Factor& f, const int* starts, const int* columns) {
  const std::vector<int>& position = f.position;
  std::vector<Draft> fronts;
  std::vector<std::vector<int>> waiting(f.n);  // finished fronts, by their first row below
  std::vector<int> seen(f.n, -1);
  std::vector<long> padding;
  for (int j = 0; j < f.n; ++j) {
    Draft front{j, 1, {}, std::move(waiting[j])};
    auto add = [&](int i) {
      if (i >= j && seen[i] != j) seen[i] = j, front.rows.push_back(i);
    };
    add(j);
    for (int p = starts[f.order[j]]; p < starts[f.order[j] + 1]; ++p) add(position[columns[p]]);
    for (int child : front.children)
      for (int i : fronts[child].rows) add(i);
    std::sort(front.rows.begin(), front.rows.end());
    // Absorb the latest child while that stores few zeros: wide fronts are much quicker.
    long zeros = 0;
    while (!front.children.empty() && front.children.back() + 1 == int(fronts.size())) {
      const Draft& child = fronts.back();
      const long width = child.width + front.width, height = child.width + front.height();
      const long merged = zeros + padding.back() + child.width * (height - child.height());
      if (merged > 24 && merged > 0.08 * width * height) break;
      front.rows.insert(front.rows.begin(), child.rows.begin(), child.rows.begin() + child.width);
      front.children.pop_back();
      front.children.insert(front.children.end(), child.children.begin(), child.children.end());
      front.first = child.first, front.width = width, zeros = merged;
      fronts.pop_back(), padding.pop_back();
    }
    if (front.height() > front.width) waiting[front.rows[front.width]].push_back(fronts.size());
    fronts.push_back(std::move(front)), padding.push_back(zeros);
  }
  return fronts;
}

template <class T>
Span<T> appended(std::vector<T>& table, const std::vector<T>& part) {
  table.insert(table.end(), part.begin(), part.end());
  return {table.data() + table.size() - part.size(), part.size()};
}

void lay_out(Factor& f, const std::vector<Draft>& drafts, const int* starts, const int* columns) {
  const std::vector<int>& position = f.position;
  std::vector<int> place(f.n);
  size_t stored = 0, rows = 0;
  for (const Draft& draft : drafts) rows += draft.height();
  // With this room, no table moves while it is filled.
  f.rows.reserve(rows), f.places.reserve(rows), f.children.reserve(drafts.size());
  f.entries.reserve(starts[f.n] + SOON), f.fronts.reserve(drafts.size());
  for (const Draft& draft : drafts) {
    f.fronts.push_back({draft.first, draft.width, appended(f.rows, draft.rows),
                        appended(f.children, draft.children)});
    Front& front = f.fronts.back();
    for (int i = 0; i < front.height(); ++i) place[front.rows[i]] = i;
    for (int c : front.children) {
      std::vector<int> places(drafts[c].rows.begin() + drafts[c].width, drafts[c].rows.end());
      for (int& row : places) row = place[row];
      f.fronts[c].place_in_parent = appended(f.places, places);
    }
    std::vector<std::pair<int, int>> entries;
    for (int k = 0, j = front.first; k < front.width; ++k, ++j) {
      for (int p = starts[f.order[j]]; p < starts[f.order[j] + 1]; ++p)
        if (position[columns[p]] >= j)
          entries.emplace_back(k * front.stride() + place[position[columns[p]]], p);
      f.flops += double(front.height() - k) * (front.height() - k);
    }
    front.entries = appended(f.entries, entries);
    front.offset = stored;
    stored += size_t(front.width) * front.height();
    f.tallest = std::max(f.tallest, front.height());
  }
  f.entries.resize(f.entries.size() + SOON);
}

Lanes* aligned(std::vector<double>& store, size_t count) {
  store.resize(std::max(store.size(), (count + 1) * LANES));
  return (Lanes*)(store.data() + (-(size_t(store.data()) / 8) & (LANES - 1)));
}

inline size_t triangle(size_t side) { return side * (side + 1) / 2; }

// It works in whole vectors, so it may write a little beyond the end.
inline void copy_column(const double* from, int count, double* to) {
  for (int i = 0; i < count; i += LANES) {
    *(Lanes*)(to + i) = *(const Lanes*)(from + i);
    asm("");  // or the compiler calls memcpy, which is slow for so few numbers
  }
}

// Add a child's packed triangle to a dense front.
inline void add_update(const double* update, Span<int> place, double* a, int stride) {
  const size_t m = place.size();
#ifdef __AVX512F__
  unsigned char masks[1024];  // which of the front's rows the child has, from the diagonal down
  if (m >= LANES && place[m - 1] < int(sizeof(masks)) * LANES) {
    const int end = place[m - 1] / LANES + 1;
    std::memset(masks, 0, end);
    for (int row : place) masks[row / LANES] |= 1 << row % LANES;
    for (int row : place) {
      Lanes* column = (Lanes*)(a + size_t(row) * stride);
      for (int i = row / LANES; i < end; ++i) {
        column[i] += (Lanes)_mm512_maskz_expand_pd(masks[i], _mm512_loadu_pd(update));
        update += __builtin_popcount(masks[i]);
      }
      masks[row / LANES] ^= 1 << row % LANES;
    }
    return;
  }
#endif
  for (size_t j = 0; j < m; ++j)
    for (size_t i = j; i < m; ++i) a[place[j] * stride + place[i]] += *update++;
}

// From the PANEL columns of `a` that start at j, subtract the outer products of the first `depth`
// columns of `a` and of `other`.
inline void update_panel(double* a, const double* other, int stride, int height, int j, int depth) {
  for (int i = j / LANES * LANES; i < height; i += 2 * LANES) {
    Lanes sum[PANEL][2] = {};
    for (size_t start = 0; start < size_t(depth) * stride; start += stride)
      for (int c = 0; c < PANEL; ++c)
        for (int half = 0; half < 2; ++half)
          sum[c][half] += *(const Lanes*)(a + start + i + half * LANES) * other[start + j + c];
    for (int c = 0; c < PANEL; ++c)
      for (int half = 0; half < 2; ++half)
        *(Lanes*)(a + (j + c) * stride + i + half * LANES) -= sum[c][half];
  }
}

// Eliminate a dense front's first `width` columns from its first `reach` columns. Only the lower
// triangle of each side has a meaning.
template <int SIDES>
bool eliminate(double* const* a, int stride, int height, int width, int reach) {
  for (int j = 0; j < reach; j += PANEL) {
    for (int s = 0; j && s < SIDES; ++s)
      update_panel(a[s], a[SIDES - 1 - s], stride, height, j, std::min(j, width));
    for (int k = j; k < std::min(j + PANEL, width); ++k) {
      const double pivot = a[0][k * stride + k];
      if (!((SIDES == 1 ? pivot : std::abs(pivot)) > 0) || std::isinf(pivot)) return false;
      const double scale = 1 / (SIDES == 1 ? std::sqrt(pivot) : pivot);
      const int top = k / LANES * LANES;
      double* lower = a[SIDES - 1] + k * stride;
      for (int i = top; i < height; i += LANES) *(Lanes*)(lower + i) *= scale;
      for (int s = 0; s < SIDES; ++s)
        for (int c = k + 1; c < j + PANEL; ++c) {
          const double *column = a[s] + k * stride, weight = a[SIDES - 1 - s][k * stride + c];
          double* target = a[s] + c * stride;
          for (int i = top; i < height; i += LANES)
            *(Lanes*)(target + i) -= *(const Lanes*)(column + i) * weight;
        }
      lower[k] = 1;
      a[0][k * stride + k] = scale;
    }
  }
  return true;
}

// From the lower triangle of `a`, from column `from` on, subtract the product of two packed strips.
void update_rest(double* a, int stride, int height, int from, int depth, const Lanes* strip,
                 const Lanes* other) {
  for (int j = from / LANES; j * LANES < height; ++j)
    for (int i = j; i * LANES < height; i += 3) {
      Lanes sum[LANES][3] = {};
      const double* weights = (const double*)(other + j * depth);
      for (int k = 0; k < depth; ++k)
        for (int c = 0; c < LANES; ++c)
          for (int r = 0; r < 3; ++r)
            sum[c][r] += strip[(i + r) * depth + k] * weights[k * LANES + c];
      for (int c = 0; c < LANES; ++c)
        for (int r = 0; r < 3 && j * LANES + c >= from; ++r)
          ((Lanes*)(a + size_t(j * LANES + c) * stride))[i + r] -= sum[c][r];
    }
}

template <int SIDES>
bool eliminate_in_strips(Factor& f, double* const* front, int stride, int height, int width) {
  const int room = stride / LANES * STRIP;
  Lanes* packed = aligned(f.work, SIDES * room);
  for (int first = 0; first < width; first += STRIP) {
    double* a[SIDES];
    for (int s = 0; s < SIDES; ++s) a[s] = front[s] + size_t(first) * (stride + 1);
    const int rest = height - first, depth = std::min(STRIP, width - first);
    if (!eliminate<SIDES>(a, stride, rest, depth, depth)) return false;
    const int from = (depth + PANEL - 1) / PANEL * PANEL;
    for (int s = 0; s < SIDES; ++s)
      for (int i = from / LANES; i < (stride - first) / LANES; ++i)
        for (int k = 0; k < depth; ++k)
          packed[s * room + i * depth + k] = ((Lanes*)(a[s] + k * stride))[i];
    for (int s = 0; s < SIDES; ++s)
      update_rest(a[s], stride, rest, from, depth, packed + s * room,
                  packed + (SIDES - 1 - s) * room);
  }
  return true;
}

// `mirror` gives, for each entry of the pattern, the index of the one across the diagonal.
template <int SIDES>
bool factorise(Factor& f, const double* values, const int* mirror) {
  const Front& last = f.fronts.back();
  double* a[SIDES];
  for (int s = 0; s < SIDES; ++s) {
    f.blocks[s].resize(last.offset + size_t(last.width) * last.height() + LANES);
    a[s] = (double*)aligned(f.dense[s], size_t(f.tallest / LANES + 4) * (f.tallest + LANES));
  }
  f.sides = SIDES;
  size_t top[SIDES] = {};
  for (const Front& front : f.fronts) {
    const int height = front.height(), stride = front.stride();
    for (int s = 0; s < SIDES; ++s) {
      if (height < TALL) std::memset(a[s], 0, sizeof(double) * stride * (height + PANEL - 1));
      for (int j = 0; height >= TALL && j < height + LANES; ++j) {
        const int from = j / LANES * LANES;
        std::memset(a[s] + j * stride + from, 0, sizeof(double) * (stride - from));
      }
      for (const auto& entry : front.entries) {
        __builtin_prefetch(values + (&entry)[SOON].second);
        a[s][entry.first] += values[s ? mirror[entry.second] : entry.second];
      }
      for (int c = front.children.size() - 1; c >= 0; --c) {
        const Span<int> place = f.fronts[front.children[c]].place_in_parent;
        add_update(&f.stack[s][top[s] -= triangle(place.size())], place, a[s], stride);
      }
    }
    if (!(height >= TALL ? eliminate_in_strips<SIDES>(f, a, stride, height, front.width)
                         : eliminate<SIDES>(a, stride, height, front.width, height)))
      return false;
    for (int s = 0; s < SIDES; ++s) {
      double* block = &f.blocks[s][front.offset];
      for (int k = 0; k < front.width; ++k)
        copy_column(a[s] + k * stride + k, height - k, block + size_t(k) * height + k);
      const size_t needed = top[s] + triangle(height - front.width) + LANES;
      f.stack[s].resize(std::max(f.stack[s].size(), needed));
      for (int j = front.width; j < height; top[s] += height - j, ++j)
        copy_column(a[s] + j * stride + j, height - j, &f.stack[s][top[s]]);
    }
  }
  return true;
}

template <int VECTORS>
struct Many {  // one entry of several right-hand sides
  Lanes v[VECTORS];
  Many() = default;
  // The compiler's own copies go in narrower pieces, which stall the loads that follow.
  Many(const Many& other) { *this = other; }
  Many& operator=(const Many& other) {
    for (int h = 0; h < VECTORS; ++h) v[h] = other.v[h];
    return *this;
  }
  void operator+=(const Many& other) {
    for (int h = 0; h < VECTORS; ++h) v[h] += other.v[h];
  }
  void operator-=(const Many& other) {
    for (int h = 0; h < VECTORS; ++h) v[h] -= other.v[h];
  }
  Many operator*(double scale) const {
    Many product;
    for (int h = 0; h < VECTORS; ++h) product.v[h] = v[h] * scale;
    return product;
  }
};

// Subtract from x[c] the product of the rows from N on with each of N columns.
template <int N, int V>
inline void subtract_dots(const double* columns, int stride, int height, Many<V>* x) {
  Many<V> sums[N] = {};
  for (int i = N; i < height; ++i) {
    __builtin_prefetch(columns + N * i - std::max(AHEAD, N * stride));
    for (int c = 0; c < N; ++c) sums[c] += x[i] * columns[c * stride + i];
  }
  for (int c = 0; c < N; ++c) x[c] -= sums[c];
}

template <int N>
inline void subtract_dots(const double* columns, int stride, int height, double* x) {
  Lanes sums[N] = {};
  for (int i = N; i < height; i += LANES)
    for (int c = 0; c < N; ++c) {
      __builtin_prefetch(columns + c * stride + i - std::max(AHEAD, N * stride));
      sums[c] += *(Lanes*)(x + i) * *(Lanes*)(columns + c * stride + i);
    }
  for (int c = 0; c < N; ++c) {
    double sum = 0;
    for (int l = 0; l < LANES; ++l) sum += sums[c][l];
    x[c] -= sum;
  }
}

template <int N, int V>
inline void subtract_columns(const double* columns, int stride, int height, const Many<V>* values,
                             Many<V>* x) {
  for (int i = N; i < height; ++i) {
    __builtin_prefetch(columns + N * i + std::max(AHEAD, N * stride));
    Many<V> entry = x[i];
    for (int c = 0; c < N; ++c) entry -= values[c] * columns[c * stride + i];
    x[i] = entry;
  }
}

template <int N>
inline void subtract_columns(const double* columns, int stride, int height, const double* values,
                             double* x) {
  for (int i = N; i < height; i += LANES) {
    Lanes entries = *(Lanes*)(x + i);
    for (int c = 0; c < N; ++c) {
      __builtin_prefetch(columns + c * stride + i + std::max(AHEAD, N * stride));
      entries -= *(Lanes*)(columns + c * stride + i) * values[c];
    }
    *(Lanes*)(x + i) = entries;
  }
}

// These two take N columns at a time, from their diagonal down: most fronts are so short that a
// loop for each column would cost more than its arithmetic.
template <int N, class T>
inline void forward(const double* columns, int stride, int height, T* x) {
  T values[N];
  for (int c = 0; c < N; ++c) {
    values[c] = x[c];
    for (int b = 0; b < c; ++b) values[c] -= values[b] * columns[b * stride + c];
    x[c] = values[c] = values[c] * columns[c * stride + c];
  }
  subtract_columns<N>(columns, stride, height, values, x);
}

template <int N, class T>
inline void backward(const double* columns, int stride, int height, T* x) {
  subtract_dots<N>(columns, stride, height, x);
  for (int c = N - 1; c >= 0; --c) {
    T value = x[c];
    for (int b = N - 1; b > c; --b) value -= x[b] * columns[c * stride + b];
    x[c] = value * columns[c * stride + c];
  }
}

// The same for a front's whole block, as far down as `height`.
template <class T>
inline void forward_block(const double* block, int stride, int height, int width, T* x) {
  int k = 0;
  for (; k + PANEL <= width; k += PANEL)
    forward<PANEL>(block + k * (stride + 1), stride, height - k, x + k);
  for (; k < width; ++k) forward<1>(block + k * (stride + 1), stride, height - k, x + k);
}

template <class T>
inline void backward_block(const double* block, int height, int width, T* x) {
  int k = width;
  while (k % PANEL) --k, backward<1>(block + k * (height + 1), height, height - k, x + k);
  while (k) k -= PANEL, backward<PANEL>(block + k * (height + 1), height, height - k, x + k);
}

// A single right-hand side is worked on in whole vectors, which run past a front's last row. So
// `local` and the factor's blocks have spare entries, and going back those of `local` are zero.
template <class T>
void substitute(const Factor& f, bool transpose, T* x, T* __restrict local) {
  const int first_side = transpose ? 0 : f.sides - 1, second_side = f.sides - 1 - first_side;
  for (const Front& front : f.fronts) {
    const int height = front.height();
    for (int i = 0; i < height; ++i) local[i] = x[front.rows[i]];
    forward_block(&f.blocks[first_side][front.offset], height, height, front.width, local);
    for (int i = 0; i < height; ++i) x[front.rows[i]] = local[i];
  }
  for (auto front = f.fronts.rbegin(); front != f.fronts.rend(); ++front) {
    const int height = front->height();
    for (int i = 0; i < height; ++i) local[i] = x[front->rows[i]];
    std::memset(local + height, 0, sizeof(Lanes));
    backward_block(&f.blocks[second_side][front->offset], height, front->width, local);
    std::copy_n(local, front->width, x + front->first);
  }
}

// Solve for as many right-hand sides as a T holds, or the `used` first of those.
template <class T>
void solve_block(Factor& f, bool transpose, size_t next_side, size_t next_entry, int used,
                 const double* b, double* x) {
  constexpr int SIZE = sizeof(T) / sizeof(double);
  const size_t n = f.n;
  T* work = (T*)aligned(f.work, (n + f.tallest) * SIZE / LANES + 2);
  const bool whole = used == SIZE && (next_side == 1 || SIZE == 1);
  for (size_t i = 0; i < n; ++i) {
    double* to = (double*)(work + f.position[i]);
    if (whole) std::memcpy(to, b + i * next_entry, sizeof(T));
    for (int r = 0; !whole && r < SIZE; ++r)
      to[r] = r < used ? b[r * next_side + i * next_entry] : 0;
  }
  substitute(f, transpose, work, work + n);
  for (size_t i = 0; i < n; ++i) {
    const double* from = (const double*)(work + f.position[i]);
    if (whole) std::memcpy(x + i * next_entry, from, sizeof(T));
    for (int r = 0; !whole && r < used; ++r) x[r * next_side + i * next_entry] = from[r];
  }
}

// Solve for `count` right-hand sides: each contiguous, or `interleaved` entry by entry.
void solve(Factor& f, bool transpose, bool interleaved, int count, const double* b, double* x) {
  // The most are as many as the registers allow. They pay where the factor outgrows the cache.
  constexpr int FEW = 8, MOST = LANES == 8 ? 32 : FEW;
  const size_t next_side = interleaved ? 1 : f.n, next_entry = interleaved ? count : 1;
  for (int left = count, used; left; left -= used, b += used * next_side, x += used * next_side) {
    const bool is_wide = left > MOST / 2 && f.tallest >= 2 * TALL;
    used = std::min(left, is_wide ? MOST : FEW);
    auto block = is_wide ? solve_block<Many<MOST / LANES>> : solve_block<Many<FEW / LANES>>;
    (count == 1 ? solve_block<double> : block)(f, transpose, next_side, next_entry, used, b, x);
  }
}

#include "several.h"

}  // namespace

extern "C" {

// Analyse a symmetric CSR pattern under a fill-reducing order.
Factor* factor_create(int n, const int* starts, const int* columns, const int* order) {
  Factor* f = new Factor{n, std::vector<int>(order, order + n)};
  f->order = postordered(f->order, elimination_tree(starts, columns, f->order));
  f->position = inverse(f->order);
  lay_out(*f, find_fronts(*f, starts, columns), starts, columns);
  return f;
}

void factor_destroy(Factor* f) { delete f; }
double factor_flops(const Factor* f) { return f->flops; }
int factor_tallest_front(const Factor* f) { return f->tallest; }

// Return 0 if the matrix is not positive definite.
int factor_update(Factor* f, const double* values) { return factorise<1>(*f, values, nullptr); }

// Return 0 if a pivot is zero or not finite.
int factor_update_lu(Factor* f, const double* values, const int* mirror) {
  return factorise<2>(*f, values, mirror);
}

void factor_substitute(Factor* f, int transpose, int interleaved, int count, const double* b,
                       double* x) {
  solve(*f, transpose, interleaved, count, b, x);
}

int lane_count() { return LANES; }

void factor_update_several(Factor* f, int sides, const Lanes* values, const int* mirror,
                           double tolerance) {
  (sides == 1 ? factorise_several<1> : factorise_several<2>)(*f, values, mirror, tolerance);
}

void factor_substitute_several(Factor* f, int transpose, const Lanes* b, Lanes* x) {
  solve_several(*f, transpose, b, x);
}

// Say whether each entry equals its mirror image, to a share of the largest in its row.
int matrix_is_symmetric(int n, const int* starts, const double* values, const int* mirror,
                        double tolerance) {
  for (int i = 0; i < n; ++i) {
    double largest = 0, asymmetry = 0;
    for (int p = starts[i]; p < starts[i + 1]; ++p) {
      largest = std::max(largest, std::abs(values[p]));
      asymmetry += std::abs(values[p] - values[mirror[p]]);
    }
    if (!(asymmetry <= tolerance * largest)) return 0;
  }
  return 1;
}

// The inverse's diagonal from a Cholesky factor, by Takahashi's recurrence from the root down.
// A column of a front's inverse follows by substitution from its entries below the block.
void factor_inverse_diagonal(Factor* f, double* diagonal) {
  constexpr int SIZE = 2 * LANES;
  Many<2>* local = (Many<2>*)aligned(f->work, 2 * f->tallest);
  std::vector<std::vector<double>> inverses(f->fronts.size());
  for (int s = f->fronts.size() - 1; s >= 0; --s) {
    const Front& front = f->fronts[s];
    const size_t m = front.height();
    std::vector<double> z = std::move(inverses[s]);
    z.resize(m * m);
    const double* block = &f->blocks[0][front.offset];
    for (int end = m, first; end > 0; end = first) {
      const bool is_own = end <= front.width;
      first = std::max(end - SIZE, is_own ? 0 : front.width);
      std::memset(local, 0, m * sizeof(*local));
      for (size_t i = front.width; i < m; ++i)
        std::copy(&z[i * m + first], &z[i * m] + end, (double*)(local + i));
      for (int j = first; is_own && j < end; ++j) ((double*)(local + j))[j - first] = 1;
      if (is_own) forward_block(block, m, front.width, front.width, local);
      backward_block(block, m, front.width, local);
      for (int k = 0; k < front.width; ++k)
        for (int j = first; j < end; ++j)
          z[k * m + j] = z[j * m + k] = ((double*)(local + k))[j - first];
    }
    for (int k = 0; k < front.width; ++k) diagonal[f->order[front.first + k]] = z[k * m + k];
    for (int c : front.children) {
      const Front& child = f->fronts[c];
      const size_t height = child.height(), width = child.width;
      inverses[c].resize(height * height);
      for (size_t j = width; j < height; ++j)
        for (size_t i = width; i < height; ++i)
          inverses[c][j * height + i] =
              z[child.place_in_parent[j - width] * m + child.place_in_parent[i - width]];
    }
  }
}
}
