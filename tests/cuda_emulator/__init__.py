"""Run the CUDA kernels on the CPU. A test tool: it is not installed, and no config string selects it."""
