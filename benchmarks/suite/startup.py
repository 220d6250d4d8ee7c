"""`treeilqr run` as a whole process, with an empty compile cache and with a full one."""

from benchmarks.timing import process_seconds

from .common import BACKENDS, Benchmark, backend_or_skip, grid


class Startup(Benchmark):
    params = BACKENDS, grid(["intersection"], ["quad_pendulum", "stirred_tank"]), ["cold", "warm"]
    param_names = "backend", "problem", "cache"
    unit = "seconds"

    def setup(self, backend, name, cache):
        backend_or_skip(backend)

    def track_process(self, backend, name, cache):
        return process_seconds(name, backend, runs=1 if cache == "cold" else 2)[-1]
