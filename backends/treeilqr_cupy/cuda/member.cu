// The memory of one member of a batch. The table gives each buffer's address, and the bytes between two members.

struct State;

struct Member {
  const Index* table;
  Index number;

  __device__ Index address(Index buffer) const { return table[2 * buffer] + number * table[2 * buffer + 1]; }
  // The record is what the host reads: the site at which the member waits, and then the program's results.
  __device__ double& site() const { return *(double*)address(RECORD); }
  __device__ State& state() const { return *(State*)address(STATE); }
};

__device__ inline Index own_thread() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }
