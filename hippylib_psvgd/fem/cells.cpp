// The loop that adds a form's cell tensors into an array.
//
// By itself it calls dolfin's compiled kernel, one cell at a time. With WIDE defined, that kernel's
// source follows this file, as the body of wide::tabulate, and works on LANES cells at once.
#include <algorithm>
#include <cmath>
#include <memory>
#include <vector>

#include <ufc.h>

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
inline Real pow(Real x, Real power) {
  for (int i = 0; i < LANES; ++i) x.v[i] = ::std::pow(x.v[i], power.v[i]);
  return x;
}
}  // namespace std

static void tabulate(Real* __restrict A, const Real* const* w, const Real* coordinate_dofs);

}  // namespace wide

using wide::Real;
inline double& lane(Real& x, int i) { return ((double*)&x.v)[i]; }
#else
constexpr int LANES = 1;
using Real = double;
inline double& lane(Real& x, int) { return x; }
#endif

// Coefficient c has sizes[c] values a cell, found in values[c] through dofs[c]; `targets` says
// where in `out` each of a tensor's entries goes.
extern "C" void assemble_cells(const ufc::form* form, int n_cells, int n_coordinates,
                               const double* coordinates, const double* const* values,
                               const int* const* dofs, const int* sizes, int tensor_size,
                               const int* targets, double* out) {
  const std::unique_ptr<ufc::cell_integral> integral(form->create_default_cell_integral());
  if (!integral) return;
  const size_t n_coefficients = form->num_coefficients();
  std::vector<std::vector<Real>> local(n_coefficients);
  std::vector<const Real*> pointers(n_coefficients);
  for (size_t c = 0; c < n_coefficients; ++c) local[c].resize(sizes[c]), pointers[c] = local[c].data();
  std::vector<Real> tensor(tensor_size), corners(n_coordinates);
  for (size_t first = 0; first < size_t(n_cells); first += LANES) {
    const int used = std::min<size_t>(LANES, n_cells - first);
    for (int l = 0; l < LANES; ++l) {
      const size_t cell = first + std::min(l, used - 1);
      for (int i = 0; i < n_coordinates; ++i)
        lane(corners[i], l) = coordinates[cell * n_coordinates + i];
      for (size_t c = 0; c < n_coefficients; ++c)
        for (int i = 0; i < sizes[c]; ++i)
          lane(local[c][i], l) = values[c][dofs[c] ? dofs[c][cell * sizes[c] + i] : i];
    }
#ifdef WIDE
    wide::tabulate(tensor.data(), pointers.data(), corners.data());
#else
    integral->tabulate_tensor(tensor.data(), pointers.data(), corners.data(), 0);
#endif
    for (int l = 0; l < used; ++l, targets += tensor_size)
      for (int i = 0; i < tensor_size; ++i) out[targets[i]] += lane(tensor[i], l);
  }
}
