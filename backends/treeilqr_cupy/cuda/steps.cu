// The kernels of the line search: slopes, the merit at every trial step at once, and the step itself.

// parts is (3, n_nodes).
extern "C" __global__ void slopes(
    const real* share, const real* c, const real* q, const real* r, DIRECTION, double* parts, Index n_nodes) {
  const Index node = own_node();
  if (node >= n_nodes) return;
  double gradient = 0, defect = 0, squares = 0;
  for (Index i = node * NU; i < (node + 1) * NU; ++i) gradient += r[i] * du[i];
  for (Index i = node * NX; i < (node + 1) * NX; ++i) {
    gradient += q[i] * dx[i];
    if (node > 0) defect += c[i] * dcostates[i], squares += dcostates[i] * dcostates[i] / share[node];
  }
  parts[node] = gradient, parts[n_nodes + node] = defect, parts[2 * n_nodes + node] = squares;
}

// The grid's second axis halves the step. parts is (n_steps, 3, n_nodes).
extern "C" __global__ void trial(INSTANCE, POINT, RELAXATION, DIRECTION, double longest, double* parts, TREE) {
  const Index node = own_node();
  if (node >= n_nodes) return;
  const real step = (real)(longest / (1LL << blockIdx.y));
  real z[NZ];
  load<NX>(z, x, node, dx, step);
  load<NU>(z + NX, u, node, du, step);
  Merit merit;
  const bool is_leaf = starts[node] == starts[node + 1];
  add_node(merit, z, node, is_leaf, params, weight, share, limits, caps, duals, estimates, penalty, smoothing, Ignore());
  for (Index place = starts[node]; place < starts[node + 1]; ++place) {
    const Index child = children[place];
    real following[NX], state[NX], costate[NX];
    load<NX>(state, x, child, dx, step);
    load<NX>(costate, costates, child, dcostates, step);
    dynamics_values(z, params + child * N_PARAMS, cleared<NX>(following));
    merit.add_edge(following, state, costate, share[child]);
  }
  merit.store(parts + 3 * blockIdx.y * n_nodes + node, n_nodes);
}

extern "C" __global__ void advance(
    const real* params, const real* caps, POINT, const real* multipliers, const real* curvatures, DIRECTION,
    double step, real* new_x, real* new_u, real* new_costates, real* new_duals, const Index* starts, Index n_nodes) {
  const Index node = own_node();
  if (node >= n_nodes) return;
  load<NX>(new_x + node * NX, x, node, dx, (real)step);
  load<NU>(new_u + node * NU, u, node, du, (real)step);
  load<NX>(new_costates + node * NX, costates, node, dcostates, (real)step);

  real z[NZ], change[NZ], rises[1 + N_MODEL] = {}, no_weights[1 + N_MODEL] = {};
  load<NX>(z, x, node), load<NU>(z + NX, u, node);
  load<NX>(change, dx, node), load<NU>(change + NX, du, node);
  const auto add_rise = [&](int i, int j, real slope) { rises[i] += change[j] == 0 ? 0 : slope * change[j]; };
  if (starts[node] == starts[node + 1]) leaf_derivatives(z, params + node * N_PARAMS, no_weights, Ignore(), add_rise, Ignore());
  else inner_derivatives(z, params + node * N_PARAMS, no_weights, Ignore(), add_rise, Ignore());
  for (int row = 0; row < N_ROWS; ++row) {
    const Index place = node * N_ROWS + row;
    const int bound = row - N_MODEL;
    const real rise = bound < 0 ? rises[1 + row] : (bound < N_BOUNDED ? -1 : 1) * change[BOUNDED[bound % N_BOUNDED]];
    const real predicted = multipliers[place] + (curvatures[place] > 0 ? curvatures[place] * rise : 0);
    const real floor = IS_EQUALITY[row] ? -caps[place] : 0;
    const real arguments[] = {duals[place] == 0 ? multipliers[place] : duals[place], predicted, floor, caps[place]};
    next_dual(arguments, cleared<1>(new_duals + place));
  }
}
