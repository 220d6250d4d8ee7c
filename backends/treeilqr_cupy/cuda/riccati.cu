// The tree Riccati pass. A block walks one run of single-child nodes.
// flags is (2, runs.count): the run's last node that is not convex, or -1; and whether it overflowed.

// Run r is nodes[starts[r] : starts[r + 1]], from its top down.
struct Runs {
  const Index *nodes, *starts, *child_starts, *children;
  Index count;
};

// folded[run] is what the run adds to its parent's cost.
__device__ void backward(Index run, real* scratch, Lqr lqr, Plan plan, Runs runs, real* folded, double* flags) {
  real *G = scratch, *V = G + COST, *diagonal = V + VALUE, *spare = diagonal + NU;
  const Index first_child = runs.child_starts[run], end_child = runs.child_starts[run + 1];
  EACH(entry, COST) {
    G[entry] = 0;
    for (Index i = first_child; i < end_child; ++i) G[entry] += folded[runs.children[i] * COST + entry];
  }

  // A thread keeps to the same entries of G from `fold` to the next sum, so no barrier lies between them.
  const Index last = runs.starts[run + 1] - 1;
  Index nonconvex = -1;
  for (Index place = last; place >= runs.starts[run]; --place) {
    const Index node = runs.nodes[place];
    const bool is_leaf = place == last && first_child == end_child;
    EACH(entry, COST) G[entry] += cost_entry(lqr, node, is_leaf, entry);
    if (!eliminate(G, V, diagonal, is_leaf) && nonconvex < 0) nonconvex = node;
    store_node(G, V, plan, node, is_leaf);
    if (node > 0) fold(lqr, node, V, G, spare);
  }
  if (run > 0) EACH(entry, COST) folded[run * COST + entry] = G[entry];
  if (threadIdx.x == 0) flags[run] = (double)nonconvex;
}

__device__ void forward(
    Index run, real* scratch, Lqr lqr, Plan plan, Runs runs, const Index* parents, const real* x0, double* flags) {
  real *z = scratch, *state = z + NZ, *has_overflowed = state + NX;
  const Index parent = parents[runs.nodes[runs.starts[run]]];
  if (parent >= 0) EACH(i, NZ) z[i] = i < NX ? plan.x[parent * NX + i] : plan.u[parent * NU + i - NX];
  if (threadIdx.x == 0) *has_overflowed = 0;
  for (Index place = runs.starts[run]; place < runs.starts[run + 1]; ++place) {
    const Index node = runs.nodes[place];
    __syncthreads();
    EACH(i, NX) {
      const Index row = node * NX + i;
      state[i] = node ? lqr.c[row] + dot<NX>(lqr.A + row * NX, z) + dot<NU>(lqr.B + row * NU, z + NX) : x0[i];
    }
    __syncthreads();
    EACH(i, NZ) {
      const real result = complete(plan, node, i, state);
      z[i] = i < NX ? (plan.x[node * NX + i] = state[i]) : result;
      if (!is_finite(result)) *has_overflowed = 1;  // all who write, write the same
    }
  }
  __syncthreads();
  if (threadIdx.x == 0) flags[runs.count + run] = *has_overflowed;
}
