"""Hyperparameter tuning against halving, DEHB and Optuna."""

import optuna

from suite import tuning_real
from suite.cache import run_all
from suite.curves import measure
from suite.curves.tools import OWN, PEERS
from suite.tables import write_sections


def main(arguments):
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    half, folders = arguments.part or "real", {"LCBench": arguments.yahpo, "TaskSet": arguments.dpl}
    if half == "real":
        jobs = [tuning_real.jobs(own) for own in (True, False)]
    elif all(folders.values()):
        jobs = [measure.jobs(tools, half, folders) for tools in (OWN, PEERS)]
    else:
        raise SystemExit("The curves need --yahpo and --dpl: see docs/evidence/tuning.md.")
    results = run_all("tuning" if half == "real" else "curves", *jobs, arguments)
    if len(results) < sum(map(len, jobs)):
        return
    tables = tuning_real.tables(results) if half == "real" else measure.tables(results, half)
    if half == "design":
        print(*tables.values())
    else:
        write_sections("tuning.md", tables, results)
