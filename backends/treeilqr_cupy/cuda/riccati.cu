// The tree Riccati pass. A block walks one run of single-child nodes, for one member of the batch.
// Run `r` is nodes[run_starts[r] : run_starts[r + 1]], from its top down.
// Rows have the columns (x, u, 1): the cost is G = [[Q, M', q], [M, R, r]], and an edge is F = [A, B, c].

constexpr int COLUMNS = NZ + 1;
constexpr int COST = NZ * COLUMNS;

// Leaves the value [P, p] in the state rows of G, and the input rows triangular. True if R is definite.
__device__ bool eliminate(real* G, real* diagonal) {
  EACH(a, NU) diagonal[a] = G[(NX + a) * (COLUMNS + 1)];
  bool is_definite = true;
  for (int row = NX; row < NZ; ++row) {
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
  return is_definite;
}

// Back substitution, with a column of [K, k] per thread.
__device__ void store_policy(real* G, real* K, real* k, bool is_leaf) {
  EACH(j, NX + 1) {
    real* column = G + (j < NX ? j : NZ);
    for (int row = NZ - 1; row >= NX; --row) {
      real sum = column[row * COLUMNS];
      for (int later = row + 1; later < NZ; ++later) sum += G[row * COLUMNS + later] * column[later * COLUMNS];
      column[row * COLUMNS] = is_leaf ? 0 : -sum / G[row * (COLUMNS + 1)];
      (j < NX ? K[(row - NX) * NX + j] : k[row - NX]) = column[row * COLUMNS];
    }
  }
}

// `p` goes to `costates` and `k` to `u`, where the forward pass completes them.
// folded[run] is what the run adds to its parent's cost. flags is (batch, 2, n_runs).
extern "C" __global__ void backward(
    const real* A, const real* B, const real* Q, const real* R, const real* c, const real* M, const real* q,
    const real* r, real* u, real* costates, real* K, real* P, real* folded, double* flags, const Index* nodes,
    const Index* run_starts, const Index* child_starts, const Index* child_runs, Index n_nodes, Index n_runs,
    Index first_run, real* overflow, Index words) {
  real* G = block_scratch(overflow, words);
  real *V = G + COST, *F = V + NX * (NX + 1), *VF = F + NX * COLUMNS, *diagonal = VF + NX * COLUMNS;
  const Index run = first_run + blockIdx.x, member = blockIdx.y, last = run_starts[run + 1] - 1;
  folded += member * n_runs * COST;
  EACH(entry, COST) {
    G[entry] = 0;
    for (Index i = child_starts[run]; i < child_starts[run + 1]; ++i) G[entry] += folded[child_runs[i] * COST + entry];
  }

  Index nonconvex = -1;
  for (Index place = last; place >= run_starts[run]; --place) {
    const Index node = member * n_nodes + nodes[place];
    const bool is_leaf = place == last && child_starts[run] == child_starts[run + 1];
    EACH(entry, COST) {
      const int i = entry / COLUMNS, j = entry % COLUMNS, a = i - NX, b = j - NX;
      if (i < NX && j < NX) G[entry] += (Q[(node * NX + i) * NX + j] + Q[(node * NX + j) * NX + i]) / 2;
      else if (i < NX && j == NZ) G[entry] += q[node * NX + i];
      else if (is_leaf) continue;
      else if (i < NX) G[entry] += M[(node * NU + b) * NX + i];
      else if (j < NX) G[entry] += M[(node * NU + a) * NX + j];
      else if (j < NZ) G[entry] += (R[(node * NU + a) * NU + b] + R[(node * NU + b) * NU + a]) / 2;
      else G[entry] += r[node * NU + a];
    }
    __syncthreads();
    if (!is_leaf && !eliminate(G, diagonal) && nonconvex < 0) nonconvex = nodes[place];
    store_policy(G, K + node * NU * NX, u + node * NU, is_leaf);
    EACH(entry, NX * (NX + 1)) {
      const int i = entry / (NX + 1), j = entry % (NX + 1);
      // On an unstable system an asymmetric rounding error would grow from stage to stage.
      if (j < NX) V[entry] = P[(node * NX + i) * NX + j] = (G[i * COLUMNS + j] + G[j * COLUMNS + i]) / 2;
      else V[entry] = costates[node * NX + i] = G[i * COLUMNS + NZ];
    }
    if (nodes[place] == 0) break;

    EACH(entry, NX * COLUMNS) {
      const Index i = node * NX + entry / COLUMNS, j = entry % COLUMNS;
      F[entry] = j < NX ? A[i * NX + j] : j < NZ ? B[i * NU + j - NX] : c[i];
    }
    __syncthreads();
    multiply<NX, COLUMNS, NX>(
        [&](int i, int k) { return V[i * (NX + 1) + k]; }, [&](int k, int j) { return F[k * COLUMNS + j]; },
        [&](int i, int j, real sum) { VF[i * COLUMNS + j] = j < NZ ? sum : sum + V[i * (NX + 1) + NX]; });
    __syncthreads();  // VF is complete
    multiply<NZ, COLUMNS, NX>(
        [&](int i, int k) { return F[k * COLUMNS + i]; }, [&](int k, int j) { return VF[k * COLUMNS + j]; },
        [&](int i, int j, real sum) { G[i * COLUMNS + j] = sum; });
  }
  EACH(entry, COST) folded[run * COST + entry] = G[entry];
  if (threadIdx.x == 0) flags[2 * member * n_runs + run] = (double)nonconvex;
}

template <int SIZE>
__device__ real dot(const real* a, const real* b) {
  real sum = 0;
  for (int k = 0; k < SIZE; ++k) sum += a[k] * b[k];
  return sum;
}

extern "C" __global__ void forward(
    const real* A, const real* B, const real* c, const real* x0, const real* K, const real* P, real* x, real* u,
    real* costates, double* flags, const Index* nodes, const Index* run_starts, const Index* parents, Index n_nodes,
    Index n_runs, Index first_run, real* overflow, Index words) {
  real* z = block_scratch(overflow, words);
  real *state = z + NZ, *has_overflowed = state + NX;
  const Index run = first_run + blockIdx.x, member = blockIdx.y, parent = parents[nodes[run_starts[run]]];
  if (parent >= 0) {
    EACH(i, NZ) z[i] = i < NX ? x[(member * n_nodes + parent) * NX + i] : u[(member * n_nodes + parent) * NU + i - NX];
  }
  if (threadIdx.x == 0) *has_overflowed = 0;
  for (Index place = run_starts[run]; place < run_starts[run + 1]; ++place) {
    const Index node = member * n_nodes + nodes[place];
    __syncthreads();
    EACH(i, NX) {
      const Index row = node * NX + i;
      state[i] = nodes[place] ? c[row] + dot<NX>(A + row * NX, z) + dot<NU>(B + row * NU, z + NX) : x0[member * NX + i];
    }
    __syncthreads();
    EACH(i, NZ) {
      const Index row = i < NX ? node * NX + i : node * NU + i - NX;
      const real result = (i < NX ? costates : u)[row] += dot<NX>((i < NX ? P : K) + row * NX, state);
      z[i] = i < NX ? (x[row] = state[i]) : result;
      if (!is_finite(result)) *has_overflowed = 1;  // all who write, write the same
    }
  }
  __syncthreads();
  if (threadIdx.x == 0) flags[(2 * member + 1) * n_runs + run] = *has_overflowed;
}
