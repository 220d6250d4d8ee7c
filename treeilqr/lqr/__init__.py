"""The tree LQR: the Riccati pass, the scan, and the solver that users call."""
