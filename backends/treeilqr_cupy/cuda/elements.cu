// The scan's elements: how a block makes, combines and unwinds them. W is scratch memory.
// The caller adds the barriers before and after each.

constexpr int ELEMENT = 2 * VALUE + NX * NX;

// T = [A, c], C and V = [P, p], one after another.
struct Element {
  real *T, *C, *V;
  __device__ explicit Element(real* words) : T(words), C(T + VALUE), V(C + NX * NX) {}
};

// Gauss-Jordan with row pivoting on W = [matrix, right], which leaves the solution in the place of `right`.
template <int SIZE, int WIDTH>
__device__ void solve_in_place(real* W) {
  for (int k = 0; k < SIZE; ++k) {
    __syncthreads();
    int best = k;
    for (int i = k + 1; i < SIZE; ++i) best = fabs(W[i * WIDTH + k]) > fabs(W[best * WIDTH + k]) ? i : best;
    // Each thread takes columns to the right of the pivot's, which all read and none writes.
    EACH(offset, WIDTH - k - 1) {
      real* column = W + k + 1 + offset;
      const real scaled = column[best * WIDTH] / W[best * WIDTH + k];
      column[best * WIDTH] = column[k * WIDTH];
      for (int i = 0; i < SIZE; ++i) {
        column[i * WIDTH] = i == k ? scaled : column[i * WIDTH] - W[(i == best ? k : i) * WIDTH + k] * scaled;
      }
    }
  }
  __syncthreads();
}

// Of a node with the cost G, whose only edge leads into `child`.
__device__ void make_element(const real* G, const Lqr& lqr, Index child, Element made, real* W) {
  constexpr int WIDTH = NU + AFFINE + NX;
  const auto B = [&](int i, int a) { return edge_entry(lqr, child, i, NX + a); };
  EACH(entry, NU * WIDTH) {  // [R, M, r, B']
    const int a = entry / WIDTH, j = entry % WIDTH - NU;
    W[entry] = j < AFFINE ? G[(NX + a) * COLUMNS + (j < 0 ? NZ + j : without_input(j))] : B(j - AFFINE, a);
  }
  solve_in_place<NU, WIDTH>(W);
  const auto solution = [&](int a, int j) { return W[a * WIDTH + NU + j]; };
  multiply<NX, AFFINE + NX, NU>(B, solution, [&](int i, int j, real sum) {
    if (j < AFFINE) made.T[i * AFFINE + j] = edge_entry(lqr, child, i, without_input(j)) - sum;
    else made.C[i * NX + j - AFFINE] = sum;
  });
  multiply<NX, AFFINE, NU>(
      [&](int i, int a) { return G[i * COLUMNS + NX + a]; }, solution,
      [&](int i, int j, real sum) { made.V[i * AFFINE + j] = G[i * COLUMNS + without_input(j)] - sum; });
}

// The value V at the start of an element, given V2 at its end. After its first NX columns, and as far as WIDTH
// reaches, W is left with inverse(I + C P2) [A, c - C p2, C].
template <int WIDTH = NX + AFFINE>
__device__ void unwind_element(Element first, const real* V2, real* V, real* W) {
  real* spare = W + NX * WIDTH;
  EACH(entry, NX * WIDTH) {
    const int i = entry / WIDTH, j = entry % WIDTH - NX;
    if (0 <= j && j != NX) W[entry] = j < NX ? first.T[i * AFFINE + j] : first.C[i * NX + j - AFFINE];
  }
  multiply<NX, AFFINE, NX>(
      [&](int i, int k) { return first.C[i * NX + k]; }, [&](int k, int j) { return V2[k * AFFINE + j]; },
      [&](int i, int j, real sum) {
        if (j < NX) W[i * WIDTH + j] = sum + (i == j);
        else W[i * WIDTH + 2 * NX] = first.T[i * AFFINE + NX] - sum;
      });
  solve_in_place<NX, WIDTH>(W);
  multiply<NX, AFFINE, NX>(
      [&](int i, int k) { return V2[i * AFFINE + k]; }, [&](int k, int j) { return W[k * WIDTH + NX + j]; },
      [&](int i, int j, real sum) { spare[i * AFFINE + j] = j < NX ? sum : sum + V2[i * AFFINE + NX]; });
  __syncthreads();
  multiply<NX, AFFINE, NX>(
      [&](int i, int k) { return first.T[k * AFFINE + i]; }, [&](int k, int j) { return spare[k * AFFINE + j]; },
      [&](int i, int j, real sum) { V[i * AFFINE + j] = first.V[i * AFFINE + j] + sum; });
}

__device__ void combine(Element first, Element second, Element both, real* W) {
  constexpr int WIDTH = 2 * NX + AFFINE;
  real* spare = W + NX * WIDTH;
  unwind_element<WIDTH>(first, second.V, both.V, W);
  __syncthreads();
  const auto T = [&](int i, int k) { return second.T[i * AFFINE + k]; };
  multiply<NX, AFFINE + NX, NX>(T, [&](int k, int j) { return W[k * WIDTH + NX + j]; }, [&](int i, int j, real sum) {
    if (j < AFFINE) both.T[i * AFFINE + j] = j < NX ? sum : sum + T(i, NX);
    else spare[i * NX + j - AFFINE] = sum;
  });
  __syncthreads();
  multiply<NX, NX, NX>(
      [&](int i, int k) { return spare[i * NX + k]; }, [&](int k, int j) { return T(j, k); },
      [&](int i, int j, real sum) { both.C[i * NX + j] = second.C[i * NX + j] + sum; });
}
