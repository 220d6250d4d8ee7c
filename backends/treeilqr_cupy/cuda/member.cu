// The memory of one member of a batch. The table gives each buffer's address, and the bytes between two members.

struct Member {
  const Index* table;
  Index number;
  // The record is what the host reads: the site at which the member waits, and then the program's results.
  double *record, *slots, *constants, *inputs;

  __device__ Member(const Index* table, Index number)
      : table(table), number(number), record(array<double>(0)), slots(array<double>(1)),
        constants(array<double>(2)), inputs(array<double>(3)) {}

  template <class T>
  __device__ T* array(double buffer) const {
    const Index* row = table + 2 * (Index)buffer;
    return (T*)(row[0] + number * row[1]);
  }
};

__device__ inline Index own_thread() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }
