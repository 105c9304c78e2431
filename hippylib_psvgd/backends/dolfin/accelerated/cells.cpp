// The loop that adds a form's cell tensors into an array.
//
// By itself it calls dolfin's compiled kernel, one cell at a time. With WIDE defined, that kernel's
// source follows this file, as the body of wide::tabulate, and works on LANES cells at once.
#include <algorithm>
#include <cmath>
#include <cstring>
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
inline Real gather(const double* values, const int* places) { return values[*places]; }
#endif

// Which of a form's integrals to run: over cells, or over one boundary facet of each.
struct Part {
  const ufc::form* form;
  int subdomain;      // -1 for the rest of the mesh
  const int* facets;  // each cell's local facet, or null
};

// Every table is (blocks, entries a cell, BLOCK cells). Coefficient c has sizes[c] values a cell,
// found in values[c] through dofs[c]; `targets` says where in `out` each of a tensor's entries goes.
extern "C" void assemble_cells(const Part* part, int n_blocks, int n_coordinates,
                               const double* coordinates, const double* const* values,
                               const int* const* dofs, const int* sizes, int tensor_size,
                               const int* targets, double* out) {
  constexpr size_t BLOCK = 8;
  const ufc::form* form = part->form;
  std::unique_ptr<ufc::cell_integral> integral;
  std::unique_ptr<ufc::exterior_facet_integral> facet_integral;
  if (part->facets) {
    if (part->subdomain >= 0)
      facet_integral.reset(form->create_exterior_facet_integral(part->subdomain));
    if (!facet_integral) facet_integral.reset(form->create_default_exterior_facet_integral());
  } else {
    if (part->subdomain >= 0) integral.reset(form->create_cell_integral(part->subdomain));
    if (!integral) integral.reset(form->create_default_cell_integral());
  }
  if (!integral && !facet_integral) return;
  const size_t n_coefficients = form->num_coefficients();
  std::vector<std::vector<Real>> local(n_coefficients);
  std::vector<const Real*> pointers(n_coefficients);
  for (size_t c = 0; c < n_coefficients; ++c) local[c].resize(sizes[c]), pointers[c] = local[c].data();
  std::vector<Real> tensor(tensor_size), corners(n_coordinates);
  for (size_t cell = 0; cell < n_blocks * BLOCK; cell += LANES) {
    auto at = [cell](int size, int i) { return (cell / BLOCK * size + i) * BLOCK + cell % BLOCK; };
    for (int i = 0; i < n_coordinates; ++i)
      std::memcpy(&corners[i], coordinates + at(n_coordinates, i), sizeof(Real));
    for (size_t c = 0; c < n_coefficients; ++c)
      for (int i = 0; i < sizes[c]; ++i) local[c][i] = gather(values[c], dofs[c] + at(sizes[c], i));
#ifdef WIDE
    wide::tabulate(tensor.data(), pointers.data(), corners.data());
#else
    if (integral)
      integral->tabulate_tensor(tensor.data(), pointers.data(), corners.data(), 0);
    else
      facet_integral->tabulate_tensor(tensor.data(), pointers.data(), corners.data(),
                                      part->facets[cell], 0);
#endif
    for (int i = 0; i < tensor_size; ++i) {
      const int* places = targets + at(tensor_size, i);
      for (int l = 0; l < LANES; ++l) out[places[l]] += ((const double*)&tensor[i])[l];
    }
  }
}
