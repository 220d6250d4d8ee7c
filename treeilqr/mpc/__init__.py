"""The closed loop: a controller, the shift of its plan, and simulation."""
