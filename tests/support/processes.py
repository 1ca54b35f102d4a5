"""Runs the programs of `worker.py`."""

import os
import subprocess
import sys

import worker
from problems import ROOT


def launch(*arguments):
    return subprocess.Popen(
        [sys.executable, worker.__file__, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stderr=subprocess.PIPE,
        text=True,
    )


def succeed(*processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=300)[1]
            assert process.returncode == 0, errors[-3000:]
    finally:
        for process in processes:
            process.kill()
