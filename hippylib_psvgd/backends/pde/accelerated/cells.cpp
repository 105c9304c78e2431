// The loop that adds a form's cell tensors into an array.
//
// A back end's `Integral` comes before this file, and calls a compiled kernel for one cell. With WIDE
// defined, that kernel's source follows this file, as the body of wide::tabulate, and works on LANES
// cells or particles at once.
#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>
#include <vector>

#ifdef WIDE
#include "lanes.h"

#if defined(__x86_64__) && defined(__GLIBC__) && __GLIBC_MINOR__ >= 22
// glibc has vector forms of these, but declares them only under -ffast-math.
extern "C" double exp(double) noexcept __attribute__((simd("notinbranch"), const));
extern "C" double log(double) noexcept __attribute__((simd("notinbranch"), const));
#endif

namespace wide {

// It has no comparisons and does not convert to double, so a kernel that branches fails to compile.
struct Real {
  Lanes v;
  Real() = default;
  Real(Lanes lanes) : v(lanes) {}
  Real(double x) : v(x - Lanes{}) {}
  Real operator-() const { return -v; }
  void operator+=(Real other) { v += other.v; }
};
inline Real operator+(Real a, Real b) { return a.v + b.v; }
inline Real operator-(Real a, Real b) { return a.v - b.v; }
inline Real operator*(Real a, Real b) { return a.v * b.v; }
inline Real operator/(Real a, Real b) { return a.v / b.v; }

namespace std {  // the kernel's calls find these first
using ::std::fill;
#define LANEWISE(name)                                              \
  inline Real name(Real x) {                                        \
    Real y;                                                         \
    const double* from = (const double*)&x.v;                       \
    double* to = (double*)&y.v;                                     \
    _Pragma("omp simd") for (int i = 0; i < LANES; ++i) to[i] = ::std::name(from[i]); \
    return y;                                                       \
  }
LANEWISE(abs) LANEWISE(sqrt) LANEWISE(exp) LANEWISE(log) LANEWISE(sin) LANEWISE(cos) LANEWISE(tanh)
inline Real pow(Real x, int power) {  // a library call for each lane would take most of the time
  Real product = 1.0;
  for (int i = 0; i < ::std::abs(power); ++i) product = product * x;
  return power < 0 ? Real(1.0) / product : product;
}
inline Real pow(Real x, Real power) {
  for (int i = 0; i < LANES; ++i) x.v[i] = ::std::pow(x.v[i], power.v[i]);
  return x;
}
inline Real pow(Real x, double power) { return pow(x, Real(power)); }
}  // namespace std
// and a kernel in C finds these
using std::cos; using std::exp; using std::log; using std::pow;
using std::sin; using std::sqrt; using std::tanh;
inline Real fabs(Real x) { return std::abs(x); }

static void tabulate(Real* __restrict A, const Real* const* w, const Real* coordinate_dofs);

}  // namespace wide

using wide::Real;
inline Real gather(const double* values, const int* places) {
  Lanes found = {};
  for (int l = 0; l < LANES; ++l) found[l] = values[places[l]];
  return found;
}
#else
constexpr int LANES = 1;
using Real = double;
using Lanes = double;
inline Real gather(const double* values, const int* places) { return values[*places]; }
#endif

// Which of a form's integrals to run: over cells, or over one boundary facet of each.
struct Part {
  const void* code;  // this and the number are the back end's
  int number;
  const int* facets;  // each cell's local facet, or null
};

// A part's kernel, with room for what it reads and writes.
struct Kernel {
  Integral integral;
  std::vector<Real> values, tensor, corners;
  std::vector<Real*> local;  // where each coefficient starts in `values`, and where the last ends
  const int* facets;

  Kernel(const Part* part, int n_coordinates, int n_coefficients, const int* sizes, int tensor_size)
      : integral(part->code, part->number, part->facets),
        values(std::accumulate(sizes, sizes + n_coefficients, 0)),
        tensor(tensor_size),
        corners(n_coordinates),
        local(1, values.data()),
        facets(part->facets) {
    for (int c = 0; c < n_coefficients; ++c) local.push_back(local.back() + sizes[c]);
  }

  void run(size_t cell) {
#ifdef WIDE
    wide::tabulate(tensor.data(), local.data(), corners.data());
#else
    integral.tabulate(tensor.data(), tensor.size(), local.data(), corners.data(),
                      facets ? facets[cell] : 0);
#endif
  }
};

constexpr size_t BLOCK = 8;
inline size_t at(size_t cell, int size, int i) {
  return (cell / BLOCK * size + i) * BLOCK + cell % BLOCK;
}

// Every table is (blocks, entries a cell, BLOCK cells). Coefficient c has sizes[c] values a cell,
// found in values[c] through dofs[c]; `targets` says where in `out` each of a tensor's entries goes.
extern "C" void assemble_cells(const Part* part, int n_blocks, int n_coordinates, int n_coefficients,
                               const double* coordinates, const double* const* values,
                               const int* const* dofs, const int* sizes, int tensor_size,
                               const int* targets, double* out) {
  Kernel kernel(part, n_coordinates, n_coefficients, sizes, tensor_size);
  for (size_t cell = 0; kernel.integral.exists() && cell < n_blocks * BLOCK; cell += LANES) {
    for (int i = 0; i < n_coordinates; ++i)
      std::memcpy(&kernel.corners[i], coordinates + at(cell, n_coordinates, i), sizeof(Real));
    for (int c = 0; c < n_coefficients; ++c)
      for (int i = 0; i < sizes[c]; ++i)
        kernel.local[c][i] = gather(values[c], dofs[c] + at(cell, sizes[c], i));
    kernel.run(cell);
    for (int i = 0; i < tensor_size; ++i) {
      const int* places = targets + at(cell, tensor_size, i);
      for (int l = 0; l < LANES; ++l) out[places[l]] += ((const double*)&kernel.tensor[i])[l];
    }
  }
}

// The same with particles in the lanes, and one cell at a time. `out` has `width` numbers for each
// entry, and so has each coefficient that `varies`.
extern "C" void assemble_particles(const Part* part, int n_blocks, int n_coordinates,
                                   int n_coefficients, const double* coordinates,
                                   const double* const* values, const int* const* dofs,
                                   const int* sizes, int tensor_size, const int* targets,
                                   double* out, const int* varies, int width) {
  Kernel kernel(part, n_coordinates, n_coefficients, sizes, tensor_size);
  for (size_t cell = 0; kernel.integral.exists() && cell < n_blocks * BLOCK; ++cell)
    for (int lane = 0; lane < width; lane += LANES) {
      for (int i = 0; i < n_coordinates; ++i)
        kernel.corners[i] = coordinates[at(cell, n_coordinates, i)];
      for (int c = 0; c < n_coefficients; ++c)
        for (int i = 0; i < sizes[c]; ++i) {
          const size_t dof = dofs[c][at(cell, sizes[c], i)];
          kernel.local[c][i] =
              varies[c] ? Real(*(const Lanes*)(values[c] + dof * width + lane)) : values[c][dof];
        }
      kernel.run(cell);
      for (int i = 0; i < tensor_size; ++i)
        *(Lanes*)(out + size_t(targets[at(cell, tensor_size, i)]) * width + lane) +=
            *(const Lanes*)&kernel.tensor[i];
    }
}
