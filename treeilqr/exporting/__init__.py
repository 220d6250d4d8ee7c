"""A controller as C99, from the same staged solver and kernels that the compiled backends run."""
