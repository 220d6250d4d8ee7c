// The scan's algebra, with a block per element. An element is T = [A, c], C and V = [P, p].

constexpr int AFFINE = NX + 1;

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

extern "C" __global__ void element(
    const real* cost, const real* edge, real* T, real* C, real* V, real* overflow, Index words) {
  constexpr int WIDTH = NU + AFFINE + NX;
  real* W = block_scratch(overflow, words);  // [R, M, r, B']
  const Index item = blockIdx.x;
  const auto G = [&](int i, int j) { return cost[(item * NZ + i) * (NZ + 1) + j]; };
  const auto F = [&](int i, int j) { return edge[(item * NX + i) * (NZ + 1) + j]; };
  EACH(entry, NU * WIDTH) {
    const int row = NX + entry / WIDTH, j = entry % WIDTH - NU;
    W[entry] = j < 0 ? G(row, NZ + j) : j < NX ? G(row, j) : j == NX ? G(row, NZ) : F(j - AFFINE, row);
  }
  solve_in_place<NU, WIDTH>(W);
  const auto solution = [&](int a, int j) { return W[a * WIDTH + NU + j]; };
  multiply<NX, AFFINE + NX, NU>([&](int i, int a) { return F(i, NX + a); }, solution, [&](int i, int j, real sum) {
    if (j < AFFINE) T[(item * NX + i) * AFFINE + j] = F(i, j < NX ? j : NZ) - sum;
    else C[(item * NX + i) * NX + j - AFFINE] = sum;
  });
  multiply<NX, AFFINE, NU>([&](int i, int a) { return G(i, NX + a); }, solution, [&](int i, int j, real sum) {
    V[(item * NX + i) * AFFINE + j] = G(i, j < NX ? j : NZ) - sum;
  });
}

// The value V at the start of element 1, given V2 at its end. It leaves E [A1, c1 - C1 p2, C1] in W,
// after its first NX columns, as far as WIDTH reaches.
template <int WIDTH>
__device__ void meet(const real* T1, const real* C1, const real* V1, const real* V2, real* V, real* W, real* spare) {
  EACH(entry, NX * WIDTH) {
    const int i = entry / WIDTH, j = entry % WIDTH - NX;
    if (0 <= j && j != NX) W[entry] = j < NX ? T1[i * AFFINE + j] : C1[i * NX + j - AFFINE];
  }
  multiply<NX, AFFINE, NX>(
      [&](int i, int k) { return C1[i * NX + k]; }, [&](int k, int j) { return V2[k * AFFINE + j]; },
      [&](int i, int j, real sum) {
        if (j < NX) W[i * WIDTH + j] = sum + (i == j);
        else W[i * WIDTH + 2 * NX] = T1[i * AFFINE + NX] - sum;
      });
  solve_in_place<NX, WIDTH>(W);
  multiply<NX, AFFINE, NX>(
      [&](int i, int k) { return V2[i * AFFINE + k]; }, [&](int k, int j) { return W[k * WIDTH + NX + j]; },
      [&](int i, int j, real sum) { spare[i * AFFINE + j] = j < NX ? sum : sum + V2[i * AFFINE + NX]; });
  __syncthreads();
  multiply<NX, AFFINE, NX>(
      [&](int i, int k) { return T1[k * AFFINE + i]; }, [&](int k, int j) { return spare[k * AFFINE + j]; },
      [&](int i, int j, real sum) { V[i * AFFINE + j] = V1[i * AFFINE + j] + sum; });
}

extern "C" __global__ void unwind(
    const real* T1, const real* C1, const real* V1, const real* V2, real* V, real* overflow, Index words) {
  real* W = block_scratch(overflow, words);
  const Index affine = (Index)blockIdx.x * NX * AFFINE, square = (Index)blockIdx.x * NX * NX;
  meet<NX + AFFINE>(T1 + affine, C1 + square, V1 + affine, V2 + affine, V + affine, W, W + NX * (NX + AFFINE));
}

extern "C" __global__ void combine(
    const real* T1, const real* C1, const real* V1, const real* T2, const real* C2, const real* V2, real* T, real* C,
    real* V, real* overflow, Index words) {
  constexpr int WIDTH = 2 * NX + AFFINE;
  real* W = block_scratch(overflow, words);
  real* spare = W + NX * WIDTH;
  const Index affine = (Index)blockIdx.x * NX * AFFINE, square = (Index)blockIdx.x * NX * NX;
  meet<WIDTH>(T1 + affine, C1 + square, V1 + affine, V2 + affine, V + affine, W, spare);
  __syncthreads();
  const auto second = [&](int i, int k) { return T2[affine + i * AFFINE + k]; };
  multiply<NX, AFFINE + NX, NX>(second, [&](int k, int j) { return W[k * WIDTH + NX + j]; }, [&](int i, int j, real sum) {
    if (j < AFFINE) T[affine + i * AFFINE + j] = j < NX ? sum : sum + second(i, NX);
    else spare[i * NX + j - AFFINE] = sum;
  });
  __syncthreads();
  multiply<NX, NX, NX>(
      [&](int i, int k) { return spare[i * NX + k]; }, [&](int k, int j) { return second(j, k); },
      [&](int i, int j, real sum) { C[square + i * NX + j] = C2[square + i * NX + j] + sum; });
}
