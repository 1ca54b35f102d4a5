"""Runs the programs of `worker.py`, or of another file like it."""

import os
import subprocess
import sys

import worker
from problems import ROOT

# Seconds. The two processes of one test compile for three minutes on two cores that are free.
HUNG = 900


def launch(*arguments, program=worker.__file__):
    return subprocess.Popen(
        [sys.executable, program, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stderr=subprocess.PIPE,
        text=True,
    )


def succeed(*processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=HUNG)[1]
            assert process.returncode == 0, errors[-3000:]
    finally:
        for process in processes:
            process.kill()
