"""The kernels, as Python that writes LLVM IR for fixed sizes."""
