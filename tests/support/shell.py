"""Study files and solvers for the tests of the commands."""

import time
from pathlib import Path


def write_study(solver, extra="", arguments='"{x}"', space="x = [0.0, 1.0]", budget=4):
    Path("solver.py").write_text(f"import os, sys, time, subprocess\n{solver}")
    Path("s.toml").write_text(
        f'budget = {budget}\nminimize = "f"\ncommand = ["python", "solver.py", {arguments}]\n'
        f"{extra}\n[space]\n{space}\n"
    )


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return result
