"""The compiled kernels, once for all targets. The array API code in `ilqr/` and `lqr/` defines what they compute."""
