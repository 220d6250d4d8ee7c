// The algebra of one LQR node, worked by a block. The Riccati pass and the scan share it.
// Vectors ride along as a last column: a cost is G = [[Q, M', q], [M, R, r]], an edge [A, B, c], a value V = [P, p].

constexpr int AFFINE = NX + 1, COLUMNS = NZ + 1;
constexpr int VALUE = NX * AFFINE, EDGE = NX * COLUMNS, COST = NZ * COLUMNS;

__device__ real cost_entry(const Lqr& lqr, Index node, bool is_leaf, int entry) {
  const real *Q = lqr.Q + node * NX * NX, *R = lqr.R + node * NU * NU, *M = lqr.M + node * NU * NX;
  const int i = entry / COLUMNS, j = entry % COLUMNS, a = i - NX, b = j - NX;
  if (i < NX && j < NX) return (Q[i * NX + j] + Q[j * NX + i]) / 2;
  if (i < NX && j == NZ) return lqr.q[node * NX + i];
  if (is_leaf) return 0;
  if (i < NX) return M[b * NX + i];
  if (j < NX) return M[a * NX + j];
  return j < NZ ? (R[a * NU + b] + R[b * NU + a]) / 2 : lqr.r[node * NU + a];
}

__device__ real edge_entry(const Lqr& lqr, Index node, int i, int j) {
  const Index row = node * NX + i;
  return j < NX ? lqr.A[row * NX + j] : j < NZ ? lqr.B[row * NU + j - NX] : lqr.c[row];
}

// The column of a cost or an edge that goes with column j of a value.
__device__ inline int without_input(int j) { return j < NX ? j : NZ; }

// Minimise a cost over u. It leaves the value in V, and the input rows of G triangular. True if R is definite.
// The caller adds the barrier after it.
__device__ bool eliminate(real* G, real* V, real* diagonal, bool is_leaf) {
  __syncthreads();
  EACH(a, NU) diagonal[a] = G[(NX + a) * (COLUMNS + 1)];
  bool is_definite = true;
  for (int row = NX; row < NZ && !is_leaf; ++row) {
    __syncthreads();
    const real* pivot_row = G + row * COLUMNS;
    is_definite &= pivot_row[row] > 8 * EPSILON * fabs(diagonal[row - NX]);
    const real scale = 1 / pivot_row[row];
    EACH(entry, COST) {
      const int i = entry / COLUMNS;
      if (i < NX || i > row) G[entry] -= pivot_row[i] * scale * pivot_row[entry % COLUMNS];
    }
  }
  __syncthreads();
  EACH(entry, VALUE) {
    const int i = entry / AFFINE, j = entry % AFFINE;
    // On an unstable system an asymmetric rounding error would grow from stage to stage.
    V[entry] = j < NX ? (G[i * COLUMNS + j] + G[j * COLUMNS + i]) / 2 : G[i * COLUMNS + NZ];
  }
  return is_definite;
}

// Store what `eliminate` left: the value, and by back substitution the policy, with a column per thread.
__device__ void store_node(real* G, const real* V, const Plan& plan, Index node, bool is_leaf) {
  EACH(entry, VALUE) {
    const Index row = node * NX + entry / AFFINE, j = entry % AFFINE;
    (j < NX ? plan.P[row * NX + j] : plan.costates[row]) = V[entry];
  }
  EACH(j, AFFINE) {
    real* column = G + without_input(j);
    for (int row = NZ - 1; row >= NX; --row) {
      real sum = column[row * COLUMNS];
      for (int later = row + 1; later < NZ; ++later) sum += G[row * COLUMNS + later] * column[later * COLUMNS];
      column[row * COLUMNS] = is_leaf ? 0 : -sum / G[row * (COLUMNS + 1)];
      const Index input = node * NU + row - NX;
      (j < NX ? plan.K[input * NX + j] : plan.u[input]) = column[row * COLUMNS];
    }
  }
}

// G becomes what the value V, at the end of the edge into `node`, adds to the parent's cost.
// It begins with a barrier, and the caller adds the one after it.
__device__ void fold(const Lqr& lqr, Index node, const real* V, real* G, real* spare) {
  real *F = spare, *VF = F + EDGE;
  EACH(entry, EDGE) F[entry] = edge_entry(lqr, node, entry / COLUMNS, entry % COLUMNS);
  __syncthreads();
  multiply<NX, COLUMNS, NX>(
      [&](int i, int k) { return V[i * AFFINE + k]; }, [&](int k, int j) { return F[k * COLUMNS + j]; },
      [&](int i, int j, real sum) { VF[i * COLUMNS + j] = j < NZ ? sum : sum + V[i * AFFINE + NX]; });
  __syncthreads();  // VF is complete
  multiply<NZ, COLUMNS, NX>(
      [&](int i, int k) { return F[k * COLUMNS + i]; }, [&](int k, int j) { return VF[k * COLUMNS + j]; },
      [&](int i, int j, real sum) { G[i * COLUMNS + j] = sum; });
}

template <int SIZE>
__device__ real dot(const real* a, const real* b) {
  real sum = 0;
  for (int k = 0; k < SIZE; ++k) sum += a[k] * b[k];
  return sum;
}

// Entry i of the node's (costate, input), now that its state is known.
__device__ real complete(const Plan& plan, Index node, int i, const real* state) {
  const Index row = i < NX ? node * NX + i : node * NU + i - NX;
  return (i < NX ? plan.costates : plan.u)[row] += dot<NX>((i < NX ? plan.P : plan.K) + row * NX, state);
}
