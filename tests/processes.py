"""Running Python in a new process, with the settings that a user has."""

import os
import subprocess
import sys
from pathlib import Path

from tests import compilation

ROOT = Path(__file__).parents[1]


def user_environment(cold=False):
    """Return a user's environment. Unless it is `cold`, add the settings that save compile time."""
    variables = {name: text for name, text in os.environ.items() if not name.startswith("JAX_")}
    variables |= {"XLA_FLAGS": compilation.USER_FLAGS, "PYTHONPATH": str(ROOT)}
    if not cold:
        variables |= {
            "XLA_FLAGS": compilation.xla_flags(quick=True),
            "JAX_COMPILATION_CACHE_DIR": str(compilation.CACHE),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
        }
    return variables


def run_python(*arguments, cwd=ROOT, cold=False):
    """Run `python *arguments`, and return the finished process with its output."""
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=cwd,
        env=user_environment(cold),
        capture_output=True,
        encoding="utf-8",
    )
