"""Multiple-shooting iLQR under an augmented Lagrangian. docs/method.md has the formulas."""
