"""Timing on a noisy machine."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def in_turn(functions, rounds=7, burst=0.03):
    """Each function's median time. They take turns, so that a slow spell of the machine hits them alike.

    A turn is one untimed call and then `burst` seconds of timed ones, so each is measured warm.
    """
    medians = [[] for _ in functions]
    for _ in range(rounds):
        for function, results in zip(functions, medians, strict=True):
            results.append(np.median([seconds(function) for _ in range(1 + int(burst / seconds(function)))]))
    return np.median(medians, axis=1)


def process_seconds(example, backend, runs):
    """`treeilqr run` several times over, starting from an empty compile cache."""
    command = [sys.executable, "-m", "treeilqr", "run", example, "--backend", backend]
    with tempfile.TemporaryDirectory() as cache:
        settings = {"env": os.environ | {"TREEILQR_CACHE_DIR": cache, "CUPY_CACHE_DIR": cache}, "capture_output": True}
        return [seconds(lambda: subprocess.run(command, check=True, **settings)) for _ in range(runs)]


def geometric_mean(ratios):
    return float(np.exp(np.mean(np.log(ratios))))


def run_chosen(*functions):
    """Run those that the command line names, or all."""
    by_name = {function.__name__: function for function in functions}
    for name in sys.argv[1:] or by_name:
        if name not in by_name:
            sys.exit(f"choose from {', '.join(by_name)}; got {name}")
        by_name[name]()
