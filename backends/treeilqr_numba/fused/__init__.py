"""Compile the shared driver's loop, by running it once on stand-ins that write code.

On a small problem the kernels take less time than Python needs to decide what to call next.
"""
