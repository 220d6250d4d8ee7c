"""Risk, odds that react, free parameters and move blocking, each as a rewriting into a plain problem.

The plain problem has hidden states, inputs, rows and nodes. No kernel knows of them, and no solution shows them.
"""
