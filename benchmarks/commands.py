"""The command line

Whole commands, from start to exit, first with an empty compilation cache and then again.
"""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.harness import duration, table

COMMANDS = [
    "--version",
    "--help",
    "simulate field.png --hurst 0.4 --overwrite",
    "analyze field.png",
    "demo --overwrite",
]


def report() -> str:
    with tempfile.TemporaryDirectory() as folder:

        def run(command: str) -> str:
            start, environment = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
            line = [sys.executable, "-m", "jaxfields", *command.split()]
            subprocess.run(line, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)
            return duration(time.perf_counter() - start)

        return table(
            ["`jaxfields` (512²)", "first", "again"], [[f"`{line}`", run(line), run(line)] for line in COMMANDS]
        )
