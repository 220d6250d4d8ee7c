"""Solve a do-mpc controller's problem, and stand in for it. do-mpc itself is never imported."""
