// Cholesky's factors of LANES matrices with one pattern, one matrix in each lane of an instruction.
//
// It is a part of cholesky.cpp, and uses its fronts. A small mesh's are too short to fill the lanes
// by themselves. A lane whose matrix is not symmetric and positive definite ends as NaN.

Lanes* aligned(std::vector<double>& store, size_t count) {
  store.resize(std::max(store.size(), (count + 1) * LANES));
  return (Lanes*)(store.data() + (-(size_t(store.data()) / 8) & (LANES - 1)));
}

inline Lanes reciprocal_root(Lanes x) {
  for (int l = 0; l < LANES; ++l) x[l] = std::sqrt(x[l]);
  return 1 / x;
}

void eliminate_several(Lanes* a, int size, int height, int width) {
  for (int j = 0; j < height; j += PANEL) {
    const int depth = std::min(j, width);
    for (int i = j; depth && i < height; i += PANEL) {
      Lanes sum[PANEL][PANEL] = {};
      for (const Lanes* column = a; column < a + depth * size; column += size)
        for (int c = 0; c < PANEL; ++c)
          for (int r = 0; r < PANEL; ++r) sum[c][r] += column[i + r] * column[j + c];
      for (int c = 0; c < PANEL; ++c)
        for (int r = 0; r < PANEL; ++r) a[(j + c) * size + i + r] -= sum[c][r];
    }
    for (int k = j; k < std::min(j + PANEL, width); ++k) {
      Lanes* column = a + k * size;
      const Lanes scale = column[k] = reciprocal_root(column[k]);
      for (int i = k + 1; i < height; ++i) column[i] *= scale;
      for (int c = k + 1; c < std::min(j + PANEL, height); ++c) {
        const Lanes weight = column[c];
        for (int i = c; i < height; ++i) a[c * size + i] -= column[i] * weight;
      }
    }
  }
}

// With `mirror`, as for an LU factor, the matrices are tested for symmetry.
void factorise_several(Factor& f, const Lanes* values, const int* mirror, double tolerance) {
  size_t stored = 0, stacked = 0, top = 0;
  for (const Front& front : f.fronts) {
    for (int c : front.children) top -= triangle(f.fronts[c].place_in_parent.size());
    stacked = std::max(stacked, top += triangle(front.height() - front.width));
    stored += triangle(front.height()) - triangle(front.height() - front.width);
  }
  Lanes *block = aligned(f.several[0], stored), *stack = aligned(f.several[1], stacked);
  Lanes* a = aligned(f.several[2], (f.tallest + PANEL) * (f.tallest + PANEL));
  for (const Front& front : f.fronts) {
    const int height = front.height(), size = (height + PANEL - 1) / PANEL * PANEL;
    for (int j = 0; j < size; ++j)
      for (int i = j / PANEL * PANEL; i < size; ++i) a[j * size + i] = Lanes{};
    const int stride = front.stride();
    int column = 0;
    Lanes asymmetry = {}, weight = {};
    for (const auto& entry : front.entries) {
      while (entry.first >= (column + 1) * stride) ++column;
      const Lanes value = a[entry.first - column * (stride - size)] = values[entry.second];
      if (!mirror) continue;
      const Lanes gap = value - values[mirror[entry.second]];
      asymmetry += gap * gap, weight += value * value;
    }
    for (int l = 0; mirror && l < LANES; ++l)
      if (!(asymmetry[l] <= tolerance * tolerance * weight[l])) a[0][l] = NAN;
    for (auto c = front.children.rbegin(); c != front.children.rend(); ++c) {
      const std::vector<int>& place = f.fronts[*c].place_in_parent;
      const Lanes* update = stack -= triangle(place.size());
      for (size_t j = 0; j < place.size(); ++j)
        for (size_t i = j; i < place.size(); ++i) a[place[j] * size + place[i]] += *update++;
    }
    eliminate_several(a, size, height, front.width);
    for (int j = 0; j < height; ++j) {
      Lanes*& to = j < front.width ? block : stack;
      for (int i = j; i < height; ++i) *to++ = a[j * size + i];
    }
  }
}

void solve_several(Factor& f, const Lanes* b, Lanes* solution) {
  Lanes *x = aligned(f.work, f.n + f.tallest), *local = x + f.n;
  const Lanes* column = aligned(f.several[0], 0);
  for (int i = 0; i < f.n; ++i) x[i] = b[f.order[i]];
  for (const Front& front : f.fronts) {
    const int height = front.height();
    for (int i = 0; i < height; ++i) local[i] = x[front.rows[i]];
    for (int k = 0; k < front.width; column += height - k, ++k) {
      const Lanes value = local[k] *= column[0];
      for (int i = k + 1; i < height; ++i) local[i] -= column[i - k] * value;
    }
    for (int i = 0; i < height; ++i) x[front.rows[i]] = local[i];
  }
  for (auto front = f.fronts.rbegin(); front != f.fronts.rend(); ++front) {
    const int height = front->height();
    for (int i = 0; i < height; ++i) local[i] = x[front->rows[i]];
    for (int k = front->width - 1; k >= 0; --k) {
      column -= height - k;
      Lanes sums[2] = {local[k], {}};
      int i = height - 1;
      for (; i > k + 1; i -= 2)
        for (int s = 0; s < 2; ++s) sums[s] -= column[i - s - k] * local[i - s];
      if (i > k) sums[0] -= column[1] * local[i];
      x[front->first + k] = local[k] = (sums[0] + sums[1]) * column[0];
    }
  }
  for (int i = 0; i < f.n; ++i) solution[f.order[i]] = x[i];
}
