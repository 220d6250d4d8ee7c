// The tree scan, with a block per node that a half round removes. docs/method.md has the formulas.
// It contracts for the change from an estimate of the values, which makes every element's R invertible.

// As in treeilqr/backend/contraction.py.
struct Removal { Index node, top, parent, child, child_top; };

// Each has a row per node.
struct Contraction {
  const Index* removals;
  real *estimates, *changes;      // values
  real *estimated, *changed;      // what each of those adds to the parent's cost, through the edge into this node
  real *links, *tails;            // elements: from the node's top to it, and from it to its child
  __device__ Removal removal(Index item) const { return ((const Removal*)removals)[item]; }
};

__device__ void measure(Index node, Lqr lqr, double* sizes) {
  real size = 0;
  for (int i = 0; i < NX * NX; ++i) size = maximum(size, fabs(lqr.Q[node * NX * NX + i]));
  sizes[node] = size;
}

// The first change, from nothing to a multiple of the identity.
__device__ void guess(Index node, Contraction work, const double* sizes, double typical, double factor) {
  const real size = (real)(factor * (sizes[node] > 0 ? sizes[node] : typical));
  for (int entry = 0; entry < VALUE; ++entry) {
    work.estimates[node * VALUE + entry] = 0;
    work.changes[node * VALUE + entry] = entry / AFFINE == entry % AFFINE ? size : 0;
  }
}

__device__ void settle(Index node, real* scratch, Lqr lqr, Contraction work) {
  EACH(entry, VALUE) work.estimates[node * VALUE + entry] += work.changes[node * VALUE + entry];
  if (node > 0) fold(lqr, node, work.estimates + node * VALUE, work.estimated + node * COST, scratch);
}

// `sum` plus one entry of the costs of all the node's children but `skipped`.
__device__ real add_children(real sum, const Tree& tree, Index node, const real* costs, int entry, Index skipped = -1) {
  for (Index place = tree.starts[node]; place < tree.starts[node + 1]; ++place) {
    if (tree.children[place] != skipped) sum += costs[tree.children[place] * COST + entry];
  }
  return sum;
}

// The cost of a node that is being removed, less its own estimate.
__device__ void gather(real* G, const Tree& tree, const Lqr& lqr, const Contraction& work, const Removal& removal) {
  const Index node = removal.node;
  EACH(entry, COST) {
    const int i = entry / COLUMNS, j = entry % COLUMNS;
    real sum = add_children(cost_entry(lqr, node, tree.is_leaf(node), entry), tree, node, work.estimated, entry);
    if (i < NX && (j < NX || j == NZ)) sum -= work.estimates[node * VALUE + i * AFFINE + (j < NX ? j : NX)];
    G[entry] = add_children(sum, tree, node, work.changed, entry, removal.child_top);
  }
}

__device__ void rake(Index item, real* scratch, Tree tree, Lqr lqr, Contraction work) {
  real *G = scratch, *at_top = G + COST, *diagonal = at_top + VALUE, *spare = diagonal + NU;
  const Removal removal = work.removal(item);
  const Index node = removal.node, top = removal.top;
  real* change = work.changes + node * VALUE;
  gather(G, tree, lqr, work, removal);
  eliminate(G, change, diagonal, tree.is_leaf(node));
  if (top != node) {
    __syncthreads();
    unwind_element(Element(work.links + node * ELEMENT), change, at_top, spare);
    __syncthreads();
  }
  if (node > 0) fold(lqr, top, top != node ? at_top : change, work.changed + top * COST, spare);
}

__device__ void splice(Index item, real* scratch, Tree tree, Lqr lqr, Contraction work) {
  real *G = scratch, *spare = G + COST + ELEMENT;
  const Removal removal = work.removal(item);
  const bool has_link = removal.top != removal.node, child_has_link = removal.child_top != removal.child;
  const Element own(G + COST), tail(work.tails + removal.node * ELEMENT), onward(work.links + removal.child * ELEMENT);
  gather(G, tree, lqr, work, removal);
  __syncthreads();
  make_element(G, lqr, removal.child_top, child_has_link ? own : tail, spare);
  __syncthreads();
  if (child_has_link) {
    combine(own, onward, tail, spare);
    __syncthreads();
  }
  if (has_link) combine(Element(work.links + removal.node * ELEMENT), tail, onward, spare);
  else EACH(entry, ELEMENT) onward.T[entry] = tail.T[entry];
}

__device__ void unwind(Index item, real* scratch, Contraction work) {
  const Removal removal = work.removal(item);
  const Element tail(work.tails + removal.node * ELEMENT);
  unwind_element(tail, work.changes + removal.child * VALUE, work.changes + removal.node * VALUE, scratch);
}

// One Riccati step from the children's estimates gives the policy, and tells how good the node's estimate is.
// flags is (2, n_nodes): the node if it is not convex, or -1; and the estimate's relative error.
__device__ void verify(
    Index node, real* scratch, Tree tree, Lqr lqr, Contraction work, Plan plan, double tiny, double* flags) {
  real *G = scratch, *V = G + COST, *diagonal = V + VALUE, *errors = diagonal + NU;
  const real* estimate = work.estimates + node * VALUE;
  const bool is_leaf = tree.is_leaf(node);
  EACH(entry, COST) G[entry] = add_children(cost_entry(lqr, node, is_leaf, entry), tree, node, work.estimated, entry);
  const bool is_convex = eliminate(G, V, diagonal, is_leaf);
  store_node(G, V, plan, node, is_leaf);
  __syncthreads();
  EACH(j, AFFINE) {
    real size = 0, error = 0;
    for (int entry = j; entry < VALUE; entry += AFFINE) {
      size = maximum(size, fabs(estimate[entry]));
      error = maximum(error, fabs(V[entry] - estimate[entry]));
    }
    errors[j] = error / (size + (real)tiny);
  }
  __syncthreads();
  if (threadIdx.x > 0) return;
  for (int j = 1; j < AFFINE; ++j) errors[0] = maximum(errors[0], errors[j]);
  flags[node] = is_convex ? -1 : (double)node, flags[tree.n_nodes + node] = errors[0];
}

// maps[node] leads from the parent's state to the node's, under the parent's policy.
__device__ void close_loop(Index node, real*, Lqr lqr, Plan plan, const Index* parents, real* maps) {
  const Index inputs = parents[node] * NU;
  multiply<NX, AFFINE, NU>(
      [&](int i, int a) { return edge_entry(lqr, node, i, NX + a); },
      [&](int a, int j) { return j < NX ? plan.K[(inputs + a) * NX + j] : plan.u[inputs + a]; },
      [&](int i, int j, real sum) {
        maps[node * VALUE + i * AFFINE + j] = edge_entry(lqr, node, i, without_input(j)) + sum;
      });
}

__device__ void compose(Index item, real* scratch, Contraction work, real* maps) {
  const Removal removal = work.removal(item);
  real *outer = maps + removal.child * VALUE, *inner = maps + removal.node * VALUE;
  EACH(entry, VALUE) scratch[entry] = outer[entry];
  __syncthreads();
  multiply<NX, AFFINE, NX>(
      [&](int i, int k) { return scratch[i * AFFINE + k]; }, [&](int k, int j) { return inner[k * AFFINE + j]; },
      [&](int i, int j, real sum) { outer[i * AFFINE + j] = j < NX ? sum : sum + scratch[i * AFFINE + NX]; });
}

__device__ void descend(Index item, real*, Contraction work, const real* maps, const real* x0, real* x) {
  const Removal removal = work.removal(item);
  EACH(i, NX) {
    const real* row = maps + removal.node * VALUE + i * AFFINE;
    x[removal.node * NX + i] = removal.node ? dot<NX>(row, x + removal.parent * NX) + row[NX] : x0[i];
  }
}

__device__ void conclude(Index node, Plan plan, double* has_overflowed) {
  bool is_sound = true;
  for (int i = 0; i < NZ; ++i) is_sound &= is_finite(complete(plan, node, i, plan.x + node * NX));
  has_overflowed[node] = !is_sound;
}
