// One of a UFC form's integrals, for the cell loop.
#include <memory>

#include <ufc.h>

struct Integral {
  std::unique_ptr<ufc::cell_integral> over_cell;
  std::unique_ptr<ufc::exterior_facet_integral> over_facet;

  // The subdomain is -1 for the rest of the mesh.
  Integral(const void* code, int subdomain, bool on_facets) {
    const ufc::form* form = static_cast<const ufc::form*>(code);
    if (on_facets) {
      if (subdomain >= 0) over_facet.reset(form->create_exterior_facet_integral(subdomain));
      if (!over_facet) over_facet.reset(form->create_default_exterior_facet_integral());
    } else {
      if (subdomain >= 0) over_cell.reset(form->create_cell_integral(subdomain));
      if (!over_cell) over_cell.reset(form->create_default_cell_integral());
    }
  }

  bool exists() const { return over_cell || over_facet; }

  void tabulate(double* tensor, int, const double* const* values, const double* corners,
                int facet) const {
    if (over_cell)
      over_cell->tabulate_tensor(tensor, values, corners, 0);
    else
      over_facet->tabulate_tensor(tensor, values, corners, facet, 0);
  }
};

// Add the weighted outer products of two tables' rows, one for each quadrature point.
template <bool SYMMETRIC, class Real, int POINTS, int M, int N>
inline void add_block(Real (&block)[M][N], const Real (&weights)[POINTS],
                      const double (&rows)[POINTS][M], const double (&columns)[POINTS][N]) {
  Real sums[M][N] = {};
  for (int q = 0; q < POINTS; ++q)
#pragma GCC unroll 10
    for (int i = 0; i < M; ++i) {
      const Real scaled = weights[q] * rows[q][i];
#pragma GCC unroll 10
      for (int j = SYMMETRIC ? i : 0; j < N; ++j) sums[i][j] += scaled * columns[q][j];
    }
  for (int i = 0; i < M; ++i)
    for (int j = 0; j < N; ++j) block[i][j] += SYMMETRIC && j < i ? sums[j][i] : sums[i][j];
}
