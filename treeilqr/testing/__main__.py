import argparse
import sys

from treeilqr.backend import BackendError
from treeilqr.testing import CHECKS, check_backend

parser = argparse.ArgumentParser(prog="python -m treeilqr.testing", description="Check that a backend is right.")
parser.add_argument("config", help="such as numba or jax:dtype=float32")
try:
    failures = check_backend(parser.parse_args().config, verbose=True)
except BackendError as error:
    parser.error(str(error))
for name, trace in failures.items():
    print(f"\n{name}\n{trace}")
print(f"{len(CHECKS) - len(failures)} of {len(CHECKS)} checks passed")
sys.exit(bool(failures))
