// What every kernel shares. The host puts `real`, NX, NU and SCRATCH_IS_SHARED before this file.

typedef long long Index;

constexpr int NZ = NX + NU;
constexpr real EPSILON = sizeof(real) == 8 ? 2.220446049250313e-16 : 1.1920929e-7;

extern __shared__ double shared_memory[];

__device__ inline real infinity() { return (real)__longlong_as_double(0x7ff0000000000000LL); }
__device__ inline bool is_finite(real a) { return a * 0 == 0; }

// As in NumPy, a NaN on either side gives NaN.
__device__ inline real maximum(real a, real b) { return a > b || a != a ? a : b; }
__device__ inline real minimum(real a, real b) { return a < b || a != a ? a : b; }
__device__ inline real sign(real a) { return a > 0 ? 1 : a < 0 ? -1 : a; }

// The block's threads share out a loop.
#define EACH(i, count) for (int i = threadIdx.x; i < (count); i += blockDim.x)

// A block's working memory. Sizes that outgrow shared memory get a slice of global memory instead.
__device__ inline real* block_scratch(real* overflow, Index words) {
  return SCRATCH_IS_SHARED ? (real*)shared_memory : overflow + ((Index)blockIdx.y * gridDim.x + blockIdx.x) * words;
}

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

// One block per total, in a fixed order so that results repeat. Of every `period` totals, the first
// `n_sums` are sums and the rest maxima.
extern "C" __global__ void reduce(const double* parts, Index length, Index n_sums, Index period, double* totals) {
  const bool is_sum = blockIdx.x % period < n_sums;
  const auto join = [&](double a, double b) { return is_sum ? a + b : a > b ? a : b; };
  double total = is_sum ? 0 : -1;
  for (Index i = threadIdx.x; i < length; i += blockDim.x) total = join(total, parts[blockIdx.x * length + i]);
  for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
    if (half <= threadIdx.x && threadIdx.x < 2 * half) shared_memory[threadIdx.x] = total;
    __syncthreads();
    if (threadIdx.x < half) total = join(total, shared_memory[threadIdx.x + half]);
  }
  if (threadIdx.x == 0) totals[blockIdx.x] = total;
}
