// One of a UFCx form's integrals, for the cell loop.
#include <algorithm>
#include <cstdint>

struct Integral {
  using Kernel = void (*)(double* tensor, const double* coefficients, const double* constants,
                          const double* corners, const int* facet, const uint8_t* permutation,
                          void* custom);
  Kernel kernel;
  int first_constant;  // among the values, which lie end to end

  Integral(const void* code, int n_functions, bool)
      : kernel(reinterpret_cast<Kernel>(const_cast<void*>(code))), first_constant(n_functions) {}

  bool exists() const { return true; }

  void tabulate(double* tensor, int size, const double* const* values, const double* corners,
                int facet) const {
    const uint8_t unpermuted = 0;
    std::fill(tensor, tensor + size, 0.0);
    kernel(tensor, values[0], values[first_constant], corners, &facet, &unpermuted, nullptr);
  }
};
