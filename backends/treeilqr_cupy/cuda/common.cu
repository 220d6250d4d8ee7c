// What every kernel shares. The host puts `real`, NX, NU, `Lqr` and `Plan` before this file.
//
// A kernel is a function of one item of one member of a batch. The host wraps each call in a `__global__` function,
// which finds the item and the member's arguments. Kernels that work with a whole block also get its scratch memory.

typedef long long Index;

constexpr int NZ = NX + NU;
constexpr real EPSILON = sizeof(real) == 8 ? 2.220446049250313e-16 : 1.1920929e-7;

// The structs of all files match the tuples that the host passes for them.
struct Tree {
  const Index *starts, *children;
  Index n_nodes;
  __device__ bool is_leaf(Index node) const { return starts[node] == starts[node + 1]; }
};

extern __shared__ double shared_memory[];

__device__ inline real infinity() { return (real)__longlong_as_double(0x7ff0000000000000LL); }
__device__ inline bool is_finite(real a) { return a * 0 == 0; }

// As in NumPy, a NaN on either side gives NaN.
__device__ inline real maximum(real a, real b) { return a > b || a != a ? a : b; }

// The block's threads share out a loop.
#define EACH(i, count) for (int i = threadIdx.x; i < (count); i += blockDim.x)

// store(i, j, sum over k of left(i, k) * right(k, j)). The caller adds the barrier.
template <int ROWS, int COLUMNS, int DEPTH, class Left, class Right, class Store>
__device__ void multiply(Left left, Right right, Store store) {
  EACH(entry, ROWS * COLUMNS) {
    const int i = entry / COLUMNS, j = entry % COLUMNS;
    real sum = 0;
    for (int k = 0; k < DEPTH; ++k) sum += left(i, k) * right(k, j);
    store(i, j, sum);
  }
}

__device__ inline void copy(Index i, const real* source, real* target) { target[i] = source[i]; }

// A block per row of `parts`, in a fixed order so that results repeat. It gives their sum or their maximum.
__device__ inline void reduce(Index row, const double* parts, Index length, bool is_sum, double* totals) {
  const auto join = [&](double a, double b) { return is_sum ? a + b : a > b ? a : b; };
  double total = is_sum ? 0 : -1;
  for (Index i = threadIdx.x; i < length; i += blockDim.x) total = join(total, parts[row * length + i]);
  for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
    if (half <= threadIdx.x && threadIdx.x < 2 * half) shared_memory[threadIdx.x] = total;
    __syncthreads();
    if (threadIdx.x < half) total = join(total, shared_memory[threadIdx.x + half]);
  }
  if (threadIdx.x == 0) totals[row] = total;
}
