// The terms of the augmented Lagrangian at one node, with a thread per node.
// The host puts the model's sizes and tapes before this file. A tape takes its inputs, and then for each
// output a function that it calls with the place and the value of every entry that can be nonzero.

constexpr int N_ROWS = N_MODEL + 2 * N_BOUNDED;

struct Instance { const real *params, *weight, *share, *limits, *caps; };
struct Point { real *x, *u, *costates, *duals; };
struct Direction { const real *x, *u, *costates; };
struct Relaxation { const real* estimates; double penalty, smoothing; };
struct Evaluation { real *costs, *rows, *multipliers, *curvatures; };

struct Ignore {
  template <class... Any>
  __device__ void operator()(Any...) const {}
};

struct Into {
  real* values;
  __device__ void operator()(int i, real value) const { values[i] = value; }
};

// An output that is to be filled, with zeros where the tape leaves it alone.
template <int SIZE>
__device__ Into cleared(real* values) {
  for (int i = 0; i < SIZE; ++i) values[i] = 0;
  return Into{values};
}

template <int SIZE>
__device__ void load(real* target, const real* rows, Index node, const real* change = nullptr, real step = 0) {
  for (int i = 0; i < SIZE; ++i) target[i] = rows[node * SIZE + i] + (change ? step * change[node * SIZE + i] : 0);
}

struct Merit {
  double lagrangian = 0, defect_squares = 0, magnitude = 0;

  __device__ void add(real term) {
    lagrangian += term;
    magnitude += fabs(term);
  }

  __device__ void add_edge(const real* following, const real* state, const real* costate, real share) {
    for (int i = 0; i < NX; ++i) {
      const real defect = following[i] - state[i];
      lagrangian += costate[i] * defect;
      defect_squares += share * defect * defect;
      magnitude += fabs(costate[i] * state[i]);
    }
  }

  __device__ void store(double* parts, Index n_nodes) const {
    parts[0] = lagrangian;
    parts[n_nodes] = defect_squares;
    parts[2 * n_nodes] = magnitude;
  }
};

enum { TERM, MULTIPLIER, CURVATURE, HESSIAN_WEIGHT };

// Adds the node's cost and penalties to the merit, and calls visit(row, g, penalty) for each row.
template <class Visit>
__device__ real add_node(
    Merit& merit, const real* z, Index node, bool is_leaf, Instance instance, const real* duals, Relaxation relaxation,
    Visit visit) {
  const auto [params, weight, share, limits, caps] = instance;
  const auto [estimates, penalty, smoothing] = relaxation;
  real values[1 + N_MODEL];
  if (is_leaf) leaf_values(z, params + node * N_PARAMS, cleared<1 + N_MODEL>(values));
  else inner_values(z, params + node * N_PARAMS, cleared<1 + N_MODEL>(values));
  merit.add(weight[node] * values[0]);

  const real rho = (real)penalty * share[node], kappa = (real)smoothing * share[node];
  for (int row = 0; row < N_ROWS; ++row) {
    const Index place = node * N_ROWS + row;
    const int bound = row - N_MODEL;
    real g = 0, parts[4] = {0, 0, 0, 0};
    if (caps[place] > 0) {
      g = bound < 0 ? values[1 + row] : z[BOUNDED[bound % N_BOUNDED]] - limits[node * 2 * N_BOUNDED + bound];
      if (0 <= bound && bound < N_BOUNDED) g = -g;
      const bool is_rounded = kappa > 0 && !IS_EQUALITY[row];
      const real floor = IS_EQUALITY[row] ? -caps[place] : 0;
      const real arguments[] = {g, estimates[place], duals[place], rho, is_rounded ? kappa : floor, caps[place]};
      if (is_rounded) rounded_penalty(arguments, Into{parts});
      else sharp_penalty(arguments, Into{parts});
      merit.add(parts[TERM] + 0 * g);
    }
    visit(row, g, parts);
  }
  return values[0];
}
