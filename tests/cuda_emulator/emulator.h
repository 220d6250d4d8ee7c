// Just enough of CUDA to run the kernels on a CPU.
// Each thread of a block is a fiber that runs alone until it reaches a barrier. The order is shuffled after
// every barrier, and shared memory starts as NaN, so a missing barrier gives a wrong answer.

#include <math.h>
#include <ucontext.h>

#include <algorithm>
#include <cstring>
#include <functional>
#include <numeric>
#include <random>
#include <string>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __constant__ const
#define __shared__
#define shared_memory (*emulated_shared)

struct Extent { unsigned x, y, z; };
static Extent threadIdx, blockIdx, blockDim, gridDim;
double (*emulated_shared)[];

static double __longlong_as_double(long long bits) {
  double value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

namespace emulator {

constexpr size_t STACK_BYTES = 1 << 20;
struct Fiber { ucontext_t context; char* stack = new char[STACK_BYTES]; bool is_done; };
static std::vector<Fiber> fibers;
static ucontext_t scheduler;
static std::function<void()> body;
static bool has_fibers, has_met_barrier;
static std::mt19937 shuffler(0);

static void run_fiber() {
  body();
  fibers[threadIdx.x].is_done = true;
}

static std::vector<unsigned> shuffled(unsigned count) {
  std::vector<unsigned> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), shuffler);
  return order;
}

static void prepare(unsigned thread) {
  Fiber& fiber = fibers[thread];
  getcontext(&fiber.context);
  fiber.context.uc_stack = {fiber.stack, 0, STACK_BYTES};
  fiber.context.uc_link = &scheduler;
  fiber.is_done = false;
  makecontext(&fiber.context, run_fiber, 0);
  fiber.context.uc_stack = {};  // or AddressSanitizer would clear the stack's guards at every switch
}

// Run a thread up to its next barrier. True if it left instead.
static bool resume(unsigned thread) {
  threadIdx = {thread, 0, 0};
  swapcontext(&scheduler, &fibers[thread].context);
  return fibers[thread].is_done;
}

// False if some threads left while others wait at a barrier.
static bool run_block() {
  const std::vector<unsigned> order = shuffled(blockDim.x);
  prepare(order[0]);
  // If one thread meets no barrier then none may, so the others need no fibers, which are slow to switch.
  has_fibers = true;
  has_fibers = !resume(order[0]);
  has_met_barrier = false;
  unsigned n_done = 0;
  for (unsigned place = 1; place < blockDim.x; ++place) {
    threadIdx = {order[place], 0, 0};
    if (has_fibers) prepare(order[place]), n_done += resume(order[place]);
    else body();
  }
  if (!has_fibers) return !has_met_barrier;
  while (n_done == 0) {
    for (unsigned thread : shuffled(blockDim.x)) n_done += resume(thread);
  }
  return n_done == blockDim.x;
}

// CuPy compiles with -ftz=true. The processor's switch also reaches doubles, whose denormals never arise here.
struct FlushedDenormals {
#ifdef __SSE__
  const unsigned before = __builtin_ia32_stmxcsr();
  FlushedDenormals() { __builtin_ia32_ldmxcsr(before | 0x8040); }
  ~FlushedDenormals() { __builtin_ia32_ldmxcsr(before); }
#else
  FlushedDenormals() {}
#endif
};

template <class... Parameters, size_t... I>
bool launch(void (*kernel)(Parameters...), const unsigned* sizes, void** arguments, std::index_sequence<I...>) {
  gridDim = {sizes[0], sizes[1], sizes[2]}, blockDim = {sizes[3], 1, 1};
  if (fibers.size() < blockDim.x) fibers.resize(blockDim.x);
  const FlushedDenormals as_cupy_compiles;
  body = [&] { kernel(*static_cast<Parameters*>(arguments[I])...); };
  for (unsigned block : shuffled(gridDim.x * gridDim.y * gridDim.z)) {
    std::vector<unsigned char> shared(sizes[4], 0xff);
    emulated_shared = reinterpret_cast<double(*)[]>(shared.data());
    blockIdx = {block % gridDim.x, block / gridDim.x % gridDim.y, block / gridDim.x / gridDim.y};
    if (!run_block()) return false;
  }
  return true;
}

template <class... Parameters>
bool launch(void (*kernel)(Parameters...), const unsigned* sizes, void** arguments) {
  return launch(kernel, sizes, arguments, std::index_sequence_for<Parameters...>());
}

// A letter per parameter, in upper case for a pointer.
template <class T> constexpr char letter = '?';
template <> constexpr char letter<double> = 'd';
template <> constexpr char letter<float> = 'f';
template <> constexpr char letter<long long> = 'q';
template <class T> constexpr char letter<T*> = letter<std::remove_const_t<T>> - 32;

template <class... Parameters>
const char* signature(void (*)(Parameters...)) {
  static const char letters[] = {letter<Parameters>..., 0};
  return letters;
}

}  // namespace emulator

static void __syncthreads() {
  emulator::has_met_barrier = true;
  if (emulator::has_fibers) swapcontext(&emulator::fibers[threadIdx.x].context, &emulator::scheduler);
}

#define EXPORT(kernel)                                                                  \
  extern "C" const char* signature_##kernel() { return emulator::signature(kernel); }   \
  extern "C" bool launch_##kernel(const unsigned* sizes, void** arguments) {            \
    return emulator::launch(kernel, sizes, arguments);                                  \
  }
