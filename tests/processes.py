"""Run Python in a fresh process."""

import os
import subprocess
import sys


def python(*arguments, check=True, cwd=None, **environment):
    """Its exit code and all that it printed."""
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, cwd=cwd, capture_output=True, text=True, timeout=900
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done.returncode, done.stdout + done.stderr
