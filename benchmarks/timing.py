"""Timing on a noisy machine."""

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


def geometric_mean(ratios):
    return float(np.exp(np.mean(np.log(ratios))))
