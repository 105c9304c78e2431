// A multifrontal Cholesky factor, and on the same fronts an LU factor without pivoting.
//
// The fronts of a 2-D mesh are too small for BLAS calls to pay, hence the small dense kernel here.
// Only the tall fronts of 3-D meshes go to BLAS.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

#include "lanes.h"

namespace {

constexpr int PANEL = 4;         // columns updated together, as many as the registers hold
constexpr int TALL = 256;        // a front this tall outgrows the cache and is worked in strips
constexpr int STRIP = 64;        // columns eliminated between two BLAS updates
constexpr int BLAS_WIDTH = 192;  // columns to a BLAS call: wider wastes work above the diagonal

using Gemm = void(const char*, const char*, const int*, const int*, const int*, const double*,
                  const double*, const int*, const double*, const int*, const double*, double*,
                  const int*);
Gemm* gemm = nullptr;

// Consecutive columns of the factor, stored as one dense block with the rows that they share.
struct Front {
  int first, width;
  std::vector<int> rows, children;
  std::vector<int> place_in_parent;          // of each row below the block's diagonal
  std::vector<std::pair<int, int>> entries;  // (offset in the dense front, index of the value)
  size_t offset;
  int height() const { return rows.size(); }
  int stride() const { return (height() + 3 * LANES - 1) / LANES * LANES; }
};

struct Factor {
  int n;
  std::vector<int> order, position;
  std::vector<Front> fronts;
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

void find_fronts(Factor& f, const int* starts, const int* columns) {
  const std::vector<int>& position = f.position;
  std::vector<std::vector<int>> waiting(f.n);  // finished fronts, by their first row below
  std::vector<int> seen(f.n, -1);
  std::vector<long> padding;
  for (int j = 0; j < f.n; ++j) {
    Front front{j, 1, {}, waiting[j]};
    auto add = [&](int i) {
      if (i >= j && seen[i] != j) seen[i] = j, front.rows.push_back(i);
    };
    add(j);
    for (int p = starts[f.order[j]]; p < starts[f.order[j] + 1]; ++p) add(position[columns[p]]);
    for (int child : front.children)
      for (int i : f.fronts[child].rows) add(i);
    std::sort(front.rows.begin(), front.rows.end());
    // Absorb the latest child while that stores few zeros: wide fronts are much quicker.
    long zeros = 0;
    while (!front.children.empty() && front.children.back() + 1 == int(f.fronts.size())) {
      const Front& child = f.fronts.back();
      const long width = child.width + front.width, height = child.width + front.height();
      const long merged = zeros + padding.back() + child.width * (height - child.height());
      if (merged > 24 && merged > 0.08 * width * height) break;
      front.rows.insert(front.rows.begin(), child.rows.begin(), child.rows.begin() + child.width);
      front.children.pop_back();
      front.children.insert(front.children.end(), child.children.begin(), child.children.end());
      front.first = child.first, front.width = width, zeros = merged;
      f.fronts.pop_back(), padding.pop_back();
    }
    if (front.height() > front.width) waiting[front.rows[front.width]].push_back(f.fronts.size());
    f.fronts.push_back(std::move(front)), padding.push_back(zeros);
  }
}

void lay_out(Factor& f, const int* starts, const int* columns) {
  const std::vector<int>& position = f.position;
  std::vector<int> place(f.n);
  size_t stored = 0;
  for (Front& front : f.fronts) {
    for (int i = 0; i < front.height(); ++i) place[front.rows[i]] = i;
    for (int c : front.children)
      for (int i = f.fronts[c].width; i < f.fronts[c].height(); ++i)
        f.fronts[c].place_in_parent.push_back(place[f.fronts[c].rows[i]]);
    for (int k = 0, j = front.first; k < front.width; ++k, ++j) {
      for (int p = starts[f.order[j]]; p < starts[f.order[j] + 1]; ++p)
        if (position[columns[p]] >= j)
          front.entries.emplace_back(k * front.stride() + place[position[columns[p]]], p);
      f.flops += double(front.height() - k) * (front.height() - k);
    }
    front.offset = stored;
    stored += size_t(front.width) * front.height();
    f.tallest = std::max(f.tallest, front.height());
  }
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

template <int SIDES>
bool eliminate_in_strips(double* const* front, int stride, int height, int width) {
  const double minus_one = -1, one = 1;
  for (int first = 0; first < width; first += STRIP) {
    double* a[SIDES];
    for (int s = 0; s < SIDES; ++s) a[s] = front[s] + size_t(first) * (stride + 1);
    const int rest = height - first, depth = std::min(STRIP, width - first);
    if (!eliminate<SIDES>(a, stride, rest, depth, depth)) return false;
    for (int j = (depth + PANEL - 1) / PANEL * PANEL; j < rest; j += BLAS_WIDTH)
      for (int s = 0; s < SIDES; ++s) {
        const int rows = rest - j, columns = std::min(BLAS_WIDTH, rows);
        gemm("N", "T", &rows, &columns, &depth, &minus_one, a[s] + j, &stride, a[SIDES - 1 - s] + j,
             &stride, &one, a[s] + size_t(j) * (stride + 1), &stride);
      }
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
    f.dense[s].resize(size_t(f.tallest + 3 * LANES) * (f.tallest + PANEL) + LANES);
    a[s] = f.dense[s].data() + (-(size_t(f.dense[s].data()) / 8) & (LANES - 1));
  }
  f.sides = SIDES;
  size_t top[SIDES] = {};
  for (const Front& front : f.fronts) {
    const int height = front.height(), stride = front.stride();
    for (int s = 0; s < SIDES; ++s) {
      if (height < TALL) std::memset(a[s], 0, sizeof(double) * stride * (height + PANEL - 1));
      for (int j = 0; height >= TALL && j < height + PANEL - 1; ++j) {
        const int from = std::max(j - BLAS_WIDTH, 0);
        std::memset(a[s] + j * stride + from, 0, sizeof(double) * (stride - from));
      }
      for (const auto& entry : front.entries)
        a[s][entry.first] += values[s ? mirror[entry.second] : entry.second];
      for (auto c = front.children.rbegin(); c != front.children.rend(); ++c) {
        const std::vector<int>& place = f.fronts[*c].place_in_parent;
        const size_t m = place.size();
        const double* update = &f.stack[s][top[s] -= m * (m + 1) / 2];
        for (size_t j = 0; j < m; ++j) {
          double* column = a[s] + place[j] * stride;
          for (size_t i = j; i < m; ++i) column[place[i]] += *update++;
        }
      }
    }
    if (!(gemm && height >= TALL ? eliminate_in_strips<SIDES>(a, stride, height, front.width)
                                 : eliminate<SIDES>(a, stride, height, front.width, height)))
      return false;
    for (int s = 0; s < SIDES; ++s) {
      double* block = &f.blocks[s][front.offset];
      for (int k = 0; k < front.width; ++k)
        std::copy_n(a[s] + k * stride + k, height - k, block + size_t(k) * height + k);
      const size_t below = height - front.width;
      f.stack[s].resize(std::max(f.stack[s].size(), top[s] + below * (below + 1) / 2));
      for (int j = front.width; j < height; top[s] += height - j, ++j)
        std::copy_n(a[s] + j * stride + j, height - j, &f.stack[s][top[s]]);
    }
  }
  return true;
}

inline double dot(const double* column, const double* x, int from, int to) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int i = from; i < to; ++i) sum += column[i] * x[i];
  return sum;
}

constexpr int MANY = 8;

struct Many {  // one entry of MANY right-hand sides
  Lanes v[MANY / LANES];
  Many() = default;
  // The compiler's own copies go in narrower pieces, which stall the loads that follow.
  Many(const Many& other) { *this = other; }
  Many& operator=(const Many& other) {
    for (int h = 0; h < MANY / LANES; ++h) v[h] = other.v[h];
    return *this;
  }
  void operator+=(const Many& other) {
    for (int h = 0; h < MANY / LANES; ++h) v[h] += other.v[h];
  }
  void operator-=(const Many& other) {
    for (int h = 0; h < MANY / LANES; ++h) v[h] -= other.v[h];
  }
  Many operator*(double scale) const {
    Many product;
    for (int h = 0; h < MANY / LANES; ++h) product.v[h] = v[h] * scale;
    return product;
  }
};

// Subtract from x[c] the product of the rows from N on with each of N columns.
template <int N>
inline void subtract_dots(const double* columns, int stride, int height, Many* x) {
  Many sums[N] = {};
  for (int i = N; i < height; ++i)
    for (int c = 0; c < N; ++c) sums[c] += x[i] * columns[c * stride + i];
  for (int c = 0; c < N; ++c) x[c] -= sums[c];
}

template <int N>
inline void subtract_dots(const double* columns, int stride, int height, double* x) {
  Lanes sums[N] = {};
  for (int i = N; i < height; i += LANES)
    for (int c = 0; c < N; ++c) sums[c] += *(Lanes*)(x + i) * *(Lanes*)(columns + c * stride + i);
  for (int c = 0; c < N; ++c) {
    double sum = 0;
    for (int l = 0; l < LANES; ++l) sum += sums[c][l];
    x[c] -= sum;
  }
}

template <int N>
inline void subtract_columns(const double* columns, int stride, int height, const Many* values,
                             Many* x) {
  for (int i = N; i < height; ++i) {
    Many entry = x[i];
    for (int c = 0; c < N; ++c) entry -= values[c] * columns[c * stride + i];
    x[i] = entry;
  }
}

template <int N>
inline void subtract_columns(const double* columns, int stride, int height, const double* values,
                             double* x) {
  for (int i = N; i < height; i += LANES) {
    Lanes entries = *(Lanes*)(x + i);
    for (int c = 0; c < N; ++c) entries -= *(Lanes*)(columns + c * stride + i) * values[c];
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

// A single right-hand side is worked on in whole vectors, which run past a front's last row. So
// `local` and the factor's blocks have spare entries, and going back those of `local` are zero.
template <class T>
void substitute(const Factor& f, bool transpose, T* x, T* __restrict local) {
  const int first_side = transpose ? 0 : f.sides - 1, second_side = f.sides - 1 - first_side;
  for (const Front& front : f.fronts) {
    const int height = front.height();
    const double* block = &f.blocks[first_side][front.offset];
    for (int i = 0; i < height; ++i) local[i] = x[front.rows[i]];
    int k = 0;
    for (; k + PANEL <= front.width; k += PANEL)
      forward<PANEL>(block + k * (height + 1), height, height - k, local + k);
    for (; k < front.width; ++k) forward<1>(block + k * (height + 1), height, height - k, local + k);
    for (int i = 0; i < height; ++i) x[front.rows[i]] = local[i];
  }
  for (auto front = f.fronts.rbegin(); front != f.fronts.rend(); ++front) {
    const int height = front->height();
    const double* block = &f.blocks[second_side][front->offset];
    for (int i = 0; i < height; ++i) local[i] = x[front->rows[i]];
    std::memset(local + height, 0, sizeof(Lanes));
    int k = front->width;
    while (k % PANEL) --k, backward<1>(block + k * (height + 1), height, height - k, local + k);
    while (k) k -= PANEL, backward<PANEL>(block + k * (height + 1), height, height - k, local + k);
    std::copy_n(local, front->width, x + front->first);
  }
}

// Solve for `count` right-hand sides: each contiguous, or `interleaved` entry by entry.
void solve(Factor* f, bool transpose, bool interleaved, int count, const double* b, double* x) {
  const size_t n = f->n;
  f->work.resize((n + f->tallest + 2) * MANY);
  double* work = f->work.data() + (-(size_t(f->work.data()) / 8) & (MANY - 1));
  if (count == 1) {
    for (size_t i = 0; i < n; ++i) work[i] = b[f->order[i]];
    substitute(*f, transpose, work, work + n);
    for (size_t i = 0; i < n; ++i) x[f->order[i]] = work[i];
    return;
  }
  const size_t next_side = interleaved ? 1 : n, next_entry = interleaved ? count : 1;
  for (int done = 0; done < count; done += MANY, b += MANY * next_side, x += MANY * next_side) {
    const int used = std::min(MANY, count - done);
    const bool whole = interleaved && used == MANY;
    for (size_t i = 0; i < n; ++i) {
      double* to = work + size_t(f->position[i]) * MANY;
      if (whole) std::memcpy(to, b + i * count, sizeof(Many));
      for (int r = 0; !whole && r < MANY; ++r)
        to[r] = r < used ? b[r * next_side + i * next_entry] : 0;
    }
    substitute(*f, transpose, (Many*)work, (Many*)work + n);
    for (size_t i = 0; i < n; ++i) {
      const double* from = work + size_t(f->position[i]) * MANY;
      if (whole) std::memcpy(x + i * count, from, sizeof(Many));
      for (int r = 0; !whole && r < used; ++r) x[r * next_side + i * next_entry] = from[r];
    }
  }
}

inline size_t triangle(size_t side) { return side * (side + 1) / 2; }

#include "several.h"

}  // namespace

extern "C" {

// Analyse a symmetric CSR pattern under a fill-reducing order.
Factor* factor_create(int n, const int* starts, const int* columns, const int* order) {
  Factor* f = new Factor{n, std::vector<int>(order, order + n)};
  f->order = postordered(f->order, elimination_tree(starts, columns, f->order));
  f->position = inverse(f->order);
  find_fronts(*f, starts, columns);
  lay_out(*f, starts, columns);
  return f;
}

void factor_destroy(Factor* f) { delete f; }
double factor_flops(const Factor* f) { return f->flops; }
int factor_tallest_front(const Factor* f) { return f->tallest; }

void factor_use_gemm(Gemm* routine) { gemm = routine; }

// Return 0 if the matrix is not positive definite.
int factor_update(Factor* f, const double* values) { return factorise<1>(*f, values, nullptr); }

// Return 0 if a pivot is zero or not finite.
int factor_update_lu(Factor* f, const double* values, const int* mirror) {
  return factorise<2>(*f, values, mirror);
}

void factor_substitute(Factor* f, int transpose, int interleaved, int count, const double* b,
                       double* x) {
  solve(f, transpose, interleaved, count, b, x);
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
void factor_inverse_diagonal(const Factor* f, double* diagonal) {
  std::vector<std::vector<double>> inverses(f->fronts.size());
  for (int s = f->fronts.size() - 1; s >= 0; --s) {
    const Front& front = f->fronts[s];
    const size_t m = front.height();
    std::vector<double> z = std::move(inverses[s]);
    z.resize(m * m);
    for (int k = front.width - 1; k >= 0; --k) {
      const double* column = &f->blocks[0][front.offset + k * m];
      for (size_t i = k + 1; i < m; ++i)
        z[k * m + i] = z[i * m + k] = -column[k] * dot(column, &z[i * m], k + 1, m);
      z[k * m + k] = column[k] * (column[k] - dot(column, &z[k * m], k + 1, m));
      diagonal[f->order[front.first + k]] = z[k * m + k];
    }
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
