"""Run a function once on stand-ins, to write it as a CUDA program.

Its scalars and branches become the kernel `decide`, with a thread per member of a batch. That is a coroutine: where
the function calls kernels, it records a numbered *site* and returns. The host launches each site's kernels in turn,
and they serve the members that wait there. So the host never needs to know what a member decided.
"""
