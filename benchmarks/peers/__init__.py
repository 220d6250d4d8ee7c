"""The solvers that treeilqr is measured against. They are needed here only."""
