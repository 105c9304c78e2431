// The factors of LANES matrices with one pattern, one matrix in each lane of an instruction.
//
// It is a part of cholesky.cpp, and uses its fronts. A small mesh's are too short to fill the lanes
// by themselves. A lane ends as NaN if its matrix has no Cholesky factor or, for LU, needs pivoting.

constexpr double MULTIPLIER = 1e3;  // a longer column of L may cost more than a few digits

inline Lanes root(Lanes x) {
  for (int l = 0; l < LANES; ++l) x[l] = std::sqrt(x[l]);
  return x;
}

template <int SIDES>
void eliminate_several(Lanes* const* a, int size, int height, int width) {
  for (int j = 0; j < height; j += PANEL) {
    const int depth = std::min(j, width);
    for (int s = 0; s < SIDES; ++s)
      for (int i = j; depth && i < height; i += PANEL) {
        Lanes sum[PANEL][PANEL] = {};
        for (int start = 0; start < depth * size; start += size)
          for (int c = 0; c < PANEL; ++c)
            for (int r = 0; r < PANEL; ++r)
              sum[c][r] += a[s][start + i + r] * a[SIDES - 1 - s][start + j + c];
        for (int c = 0; c < PANEL; ++c)
          for (int r = 0; r < PANEL; ++r) a[s][(j + c) * size + i + r] -= sum[c][r];
      }
    for (int k = j; k < std::min(j + PANEL, width); ++k) {
      Lanes &pivot = a[0][k * size + k], *lower = a[SIDES - 1] + k * size, squares = {};
      const Lanes scale = 1 / (SIDES == 1 ? root(pivot) : pivot);
      for (int i = k + 1; i < height; ++i) lower[i] *= scale, squares += lower[i] * lower[i];
      lower[k] = 1 + Lanes{};
      pivot = scale;
      if (SIDES == 2) pivot = squares <= MULTIPLIER * MULTIPLIER ? scale : NAN + Lanes{};
      for (int s = 0; s < SIDES; ++s)
        for (int c = k + 1; c < std::min(j + PANEL, height); ++c) {
          const Lanes *column = a[s] + k * size, weight = a[SIDES - 1 - s][k * size + c];
          for (int i = c; i < height; ++i) a[s][c * size + i] -= column[i] * weight;
        }
    }
  }
}

// With one side and a `mirror`, the matrices are tested for symmetry.
template <int SIDES>
void factorise_several(Factor& f, const Lanes* values, const int* mirror, double tolerance) {
  size_t stored = 0, stacked = 0, top = 0;
  for (const Front& front : f.fronts) {
    for (int c : front.children) top -= triangle(f.fronts[c].place_in_parent.size());
    stacked = std::max(stacked, top += triangle(front.height() - front.width));
    stored += triangle(front.height()) - triangle(front.height() - front.width);
  }
  Lanes *block[SIDES], *stack[SIDES], *a[SIDES];
  for (int s = 0; s < SIDES; ++s) {
    block[s] = aligned(f.several[s][0], stored), stack[s] = aligned(f.several[s][1], stacked);
    a[s] = aligned(f.several[s][2], (f.tallest + PANEL) * (f.tallest + PANEL));
  }
  f.several_sides = SIDES;
  for (const Front& front : f.fronts) {
    const int height = front.height(), size = (height + PANEL - 1) / PANEL * PANEL;
    for (int s = 0; s < SIDES; ++s) {
      Lanes *dense = a[s], asymmetry = {}, weight = {};
      for (int j = 0; j < size; ++j)
        for (int i = j / PANEL * PANEL; i < size; ++i) dense[j * size + i] = Lanes{};
      const int stride = front.stride();
      int column = 0;
      for (const auto& entry : front.entries) {
        while (entry.first >= (column + 1) * stride) ++column;
        const Lanes value = values[s ? mirror[entry.second] : entry.second];
        dense[entry.first - column * (stride - size)] = value;
        if (SIDES == 2 || !mirror) continue;
        const Lanes gap = value - values[mirror[entry.second]];
        asymmetry += gap * gap, weight += value * value;
      }
      dense[0] = asymmetry <= tolerance * tolerance * weight ? dense[0] : NAN + Lanes{};
      for (int c = front.children.size() - 1; c >= 0; --c) {
        const Span<int> place = f.fronts[front.children[c]].place_in_parent;
        const Lanes* update = stack[s] -= triangle(place.size());
        for (size_t j = 0; j < place.size(); ++j)
          for (size_t i = j; i < place.size(); ++i) dense[place[j] * size + place[i]] += *update++;
      }
    }
    eliminate_several<SIDES>(a, size, height, front.width);
    for (int s = 0; s < SIDES; ++s)
      for (int j = 0; j < height; ++j) {
        Lanes*& to = j < front.width ? block[s] : stack[s];
        for (int i = j; i < height; ++i) *to++ = a[s][j * size + i];
      }
  }
}

void solve_several(Factor& f, bool transpose, const Lanes* b, Lanes* solution) {
  const int first_side = transpose ? 0 : f.several_sides - 1;
  Lanes *x = aligned(f.work, f.n + f.tallest), *local = x + f.n;
  const Lanes *first = aligned(f.several[first_side][0], 0), *column = first;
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
  column = aligned(f.several[f.several_sides - 1 - first_side][0], 0) + (column - first);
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
