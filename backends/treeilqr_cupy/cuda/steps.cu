// The kernels of the line search: slopes, the merit at every trial step at once, and the step itself.

// parts is (3, n_nodes).
__device__ void slopes(Index node, Index n_nodes, const real* share, Lqr lqr, Direction direction, double* parts) {
  double gradient = 0, defect = 0, squares = 0;
  for (Index i = node * NU; i < (node + 1) * NU; ++i) gradient += lqr.r[i] * direction.u[i];
  for (Index i = node * NX; i < (node + 1) * NX; ++i) {
    const real change = direction.costates[i];
    gradient += lqr.q[i] * direction.x[i];
    if (node > 0) defect += lqr.c[i] * change, squares += change * change / share[node];
  }
  parts[node] = gradient, parts[n_nodes + node] = defect, parts[2 * n_nodes + node] = squares;
}

// An item is a step and a node. parts is (n_steps, 3, n_nodes). Each step may have its own x and u, that many rows on.
__device__ void trial(
    Index item, Tree tree, Instance instance, Point point, Index x_rows, Index u_rows, Relaxation relaxation,
    Direction direction, const double* steps, double* parts) {
  const Index number = item / tree.n_nodes, node = item % tree.n_nodes;
  const real step = (real)steps[number];
  point.x += number * x_rows * NX, point.u += number * u_rows * NU;
  real z[NZ];
  load<NX>(z, point.x, node, direction.x, step);
  load<NU>(z + NX, point.u, node, direction.u, step);
  Merit merit;
  add_node(merit, z, node, tree.is_leaf(node), instance, point.duals, relaxation, Ignore());
  for (Index place = tree.starts[node]; place < tree.starts[node + 1]; ++place) {
    const Index child = tree.children[place];
    real following[NX], state[NX], costate[NX];
    load<NX>(state, point.x, child, direction.x, step);
    load<NX>(costate, point.costates, child, direction.costates, step);
    dynamics_values(z, instance.params + child * N_PARAMS, cleared<NX>(following));
    merit.add_edge(following, state, costate, instance.share[child]);
  }
  merit.store(parts + 3 * number * tree.n_nodes + node, tree.n_nodes);
}

__device__ void advance(
    Index node, Tree tree, Instance instance, Point point, Evaluation evaluation, Direction direction, double step,
    Point moved) {
  load<NX>(moved.x + node * NX, point.x, node, direction.x, (real)step);
  load<NU>(moved.u + node * NU, point.u, node, direction.u, (real)step);
  load<NX>(moved.costates + node * NX, point.costates, node, direction.costates, (real)step);

  real z[NZ], change[NZ], rises[1 + N_MODEL] = {}, no_weights[1 + N_MODEL] = {};
  load<NX>(z, point.x, node), load<NU>(z + NX, point.u, node);
  load<NX>(change, direction.x, node), load<NU>(change + NX, direction.u, node);
  const real* params = instance.params + node * N_PARAMS;
  const auto add_rise = [&](int i, int j, real slope) { rises[i] += change[j] == 0 ? 0 : slope * change[j]; };
  if (tree.is_leaf(node)) leaf_derivatives(z, params, no_weights, Ignore(), add_rise, Ignore());
  else inner_derivatives(z, params, no_weights, Ignore(), add_rise, Ignore());
  for (int row = 0; row < N_ROWS; ++row) {
    const Index place = node * N_ROWS + row;
    const int bound = row - N_MODEL;
    const real rise = bound < 0 ? rises[1 + row] : (bound < N_BOUNDED ? -1 : 1) * change[BOUNDED[bound % N_BOUNDED]];
    const real multiplier = evaluation.multipliers[place], curvature = evaluation.curvatures[place];
    const real predicted = multiplier + (curvature > 0 ? curvature * rise : 0);
    const real dual = point.duals[place], cap = instance.caps[place];
    const real arguments[] = {dual == 0 ? multiplier : dual, predicted, IS_EQUALITY[row] ? -cap : 0, cap};
    next_dual(arguments, cleared<1>(moved.duals + place));
  }
}
