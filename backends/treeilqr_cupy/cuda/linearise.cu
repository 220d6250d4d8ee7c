// Evaluate the model, its penalties and their derivatives, and write the tree LQR.
// parts is (10, n_nodes): the merit, a sum that is finite if all is, the cost's slope, and the residuals.

__device__ void linearise(
    Index node, Tree tree, Instance instance, Point point, Relaxation relaxation, double state_damping,
    double input_damping, Lqr lqr, Evaluation evaluation, real* jacobians, double* parts) {
  const bool is_leaf = tree.is_leaf(node);
  const real weight = instance.weight[node], share = instance.share[node], *params = instance.params;
  // The root's state is given and a leaf has no input, so neither is a variable.
  const auto is_free = [&](int i) { return i < NX ? node > 0 : !is_leaf; };
  real z[NZ], gradient[NZ], weights[1 + N_MODEL];
  load<NX>(z, point.x, node);
  load<NU>(z + NX, point.u, node);

  real *Q = lqr.Q + node * NX * NX, *R = lqr.R + node * NU * NU, *M = lqr.M + node * NU * NX;
  cleared<NX * NX>(Q), cleared<NU * NU>(R), cleared<NU * NX>(M);
  if (node == 0) cleared<NX * NX>(lqr.A), cleared<NX * NU>(lqr.B), cleared<NX>(lqr.c);
  double everything = 0;
  const auto add_hessian = [&](int i, int j, real value) {
    if (is_free(i) && is_free(j)) everything += value;
    else if (!is_finite(value)) return;
    if (i < NX && j < NX) Q[i * NX + j] += value;
    else if (i >= NX) (j < NX ? M[(i - NX) * NX + j] : R[(i - NX) * NU + j - NX]) += value;
  };
  for (int i = 0; i < NZ; ++i) {
    gradient[i] = i < NX ? -point.costates[node * NX + i] : 0;
    add_hessian(i, i, (real)(i < NX ? state_damping : input_damping) * share);
  }

  Merit merit;
  real shift = 0, violation = 0, cost_slope = 0, defect = 0, largest_costate = 0, stationarity = 0;
  weights[0] = weight;
  real *multipliers = evaluation.multipliers + node * N_ROWS, *curvatures = evaluation.curvatures + node * N_ROWS;
  const auto add_row = [&](int row, real g, const real* penalised) {
    const Index place = node * N_ROWS + row;
    evaluation.rows[place] = g, multipliers[row] = penalised[MULTIPLIER], curvatures[row] = penalised[CURVATURE];
    shift = maximum(shift, fabs(multipliers[row] - relaxation.estimates[place]) / ((real)relaxation.penalty * share));
    if (instance.caps[place] == infinity()) violation = maximum(violation, IS_EQUALITY[row] ? fabs(g) : g);
    if (row < N_MODEL) {
      weights[1 + row] = IS_EXACT ? penalised[HESSIAN_WEIGHT] : 0;
    } else {
      const int bound = row - N_MODEL, i = BOUNDED[bound % N_BOUNDED];
      gradient[i] += bound < N_BOUNDED ? -multipliers[row] : multipliers[row];
      add_hessian(i, i, curvatures[row]);
    }
  };
  evaluation.costs[node] = add_node(merit, z, node, is_leaf, instance, point.duals, relaxation, add_row);

  // Not on the stack, of which the driver reserves every byte for each thread that the card can hold.
  real* J = jacobians + node * (1 + N_MODEL) * NZ;
  cleared<(1 + N_MODEL) * NZ>(J);
  const auto set_slope = [&](int i, int j, real value) { J[i * NZ + j] = value; };
  if (is_leaf) leaf_derivatives(z, params + node * N_PARAMS, weights, Ignore(), set_slope, add_hessian);
  else inner_derivatives(z, params + node * N_PARAMS, weights, Ignore(), set_slope, add_hessian);
  for (int i = 0; i < NZ; ++i) {
    gradient[i] += weight * J[i];
    if (is_free(i)) cost_slope = maximum(cost_slope, fabs(weight * J[i]));
  }
  for (int row = 0; row < N_MODEL; ++row) {
    const real* slopes = J + (1 + row) * NZ;
    if (multipliers[row] == 0 && curvatures[row] == 0) continue;
    for (int i = 0; i < NZ; ++i) {
      if (slopes[i] == 0) continue;
      gradient[i] += multipliers[row] * slopes[i];
      for (int j = 0; j < NZ; ++j) add_hessian(i, j, curvatures[row] * slopes[i] * slopes[j]);
    }
  }

  for (Index place = tree.starts[node]; place < tree.starts[node + 1]; ++place) {
    const Index child = tree.children[place];
    const real *state = point.x + child * NX, *costate = point.costates + child * NX;
    real *A = lqr.A + child * NX * NX, *B = lqr.B + child * NX * NU, following[NX], edge_weights[NX];
    for (int i = 0; i < NX; ++i) edge_weights[i] = IS_EXACT ? costate[i] : 0;
    cleared<NX * NX>(A), cleared<NX * NU>(B);
    const auto add_slope = [&](int i, int j, real value) {
      if (!is_free(j) && !is_finite(value)) return;
      (j < NX ? A[i * NX + j] : B[i * NU + j - NX]) = value;
      gradient[j] += costate[i] * value;
    };
    dynamics_derivatives(z, params + child * N_PARAMS, edge_weights, cleared<NX>(following), add_slope, add_hessian);
    merit.add_edge(following, state, costate, instance.share[child]);
    for (int i = 0; i < NX; ++i) {
      defect = maximum(defect, fabs(lqr.c[child * NX + i] = following[i] - state[i]));
      largest_costate = maximum(largest_costate, fabs(costate[i]));
    }
  }

  for (int i = 0; i < NZ; ++i) {
    // The root's state keeps its gradient, from which the LQR gives the root's costate.
    if (!is_free(i) && (i >= NX || !is_finite(gradient[i]))) gradient[i] = 0;
    if (is_free(i)) stationarity = maximum(stationarity, fabs(gradient[i]));
    (i < NX ? lqr.q[node * NX + i] : lqr.r[node * NU + i - NX]) = gradient[i];
    everything += gradient[i] + z[i];
  }
  merit.store(parts + node, tree.n_nodes);
  const double rest[] = {everything, cost_slope, stationarity, defect, shift, violation, largest_costate};
  for (int i = 0; i < 7; ++i) parts[(3 + i) * tree.n_nodes + node] = rest[i];
}
