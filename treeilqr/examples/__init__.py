"""Problems to run and to copy. Each module has `make_problem`, `X0`, `solve_arguments` and `draw`."""

NAMES = ("unicycle", "quad_pendulum", "intersection", "springs", "stirred_tank", "highway")
