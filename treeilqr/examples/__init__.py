"""Problems to run and to copy. They are teaching material, and not part of the stable interface.

Each module has `make_problem`, the start `X0`, `solve_arguments` for one plan and `episode` for a closed loop.
"""

NAMES: tuple[str, ...] = (
    "unicycle",
    "quad_pendulum",
    "intersection",
    "springs",
    "stirred_tank",
    "highway",
    "neutraliser",
)
NAMES += ("reactive_highway", "battery")
