"""Tell whether the working tree proposes anything else than a commit does.

Both run here, since another processor would round in another way. Run as a script, this file prints
the traces of whichever `mfbo` is first on the path.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from itertools import zip_longest

from suite.cache import ROOT

_ROUNDING = 1e-6  # that a change in the order of a sum can grow to


def _simulate(x, error):
    """`error` is 0 at the truth."""
    a, b = x["a"], x["b"] + 0.1 * x.get("n", 0) + 0.2 * (x.get("kind") == "y")
    value = (a - 0.3) ** 2 + math.sin(3 * b) ** 2 + error * (a + 0.3 * math.cos(5 * b))
    limits = {"g": 0.9 - a - b + 0.1 * error, "bent": 1 / (0.2 + a) + 0.3 / (0.1 + b) - 2}
    trace = [math.exp(-a * t) * math.cos(3 * b * t) + 0.1 * error * t for t in range(6)]
    return {"f": value, "tail": math.exp(6 * value), "trace": trace, **limits}


def studies(mfbo):
    """Return each kind of study's arguments, and how many runs its trace has."""
    box, levels = {"a": (0, 1), "b": (0, 1)}, {"fidelities": {0.3: 1, 0.0: 8}}
    mixed = {**box, "n": mfbo.Integer(0, 4), "kind": mfbo.Choice(["x", "y"])}
    limit, curved = {"constraints": {"g": "<= 0"}}, {"constraints": {"bent": "<= 0"}}
    return {
        "one level": ({"space": box}, 16),
        "two levels": ({"space": box, **levels}, 45),
        "three levels": ({"space": box, "fidelities": {0.5: 1, 0.2: 5, 0.0: 30}}, 30),
        "long tail": ({"space": box, "objective": "tail", **levels}, 24),
        "mixed": ({"space": mixed, "rules": ["a + b <= 1.5"], **limit, **levels}, 26),
        "formula": ({"space": box, "derived": {"h": "a + b"}, "objective": "h", **limit}, 10),
        "noise": ({"space": box, "noisy": True, **levels}, 20),
        "batches": ({"space": box, **levels}, 24),
        "range": ({"space": box, "fidelities": mfbo.FidelityRange(0.5, 0.0, cost=(1, 30))}, 24),
        "front": ({"space": box, "objective": ["f", "g"], **levels}, 22),
        "curves": ({"space": box, "fidelities": mfbo.Steps(9), "continues": True}, 20),
        "custom": ({"space": box, "method": mfbo.methods.Custom(), **levels}, 15),
        "vfeei": ({"space": box, "method": "vfeei", **levels}, 34),
        "vf-clcb": ({"space": box, "method": "vf-clcb", **limit, **levels}, 24),
        "kso-his": ({"space": box, "method": "kso-his"}, 24),
        "mrso": ({"space": box, "method": "mrso", **levels}, 30),
        "asim": ({"space": {"a": (0, 1), "b": (0.1, 1)}, "method": "asim", **curved}, 30),
    } | (_engineering_studies(mfbo, box, levels, limit) if hasattr(mfbo, "fit") else {})


def _engineering_studies(mfbo, box, levels, limit):
    """Return those that an older commit may lack."""
    scattered = {"a": mfbo.Real(0, 1, scatter=0.02), "b": (0, 1)}
    rows = mfbo.Table({"a": [k / 60 for k in range(60)], "b": [0.618 * k % 1 for k in range(60)]})
    measured = {"trace": _simulate({"a": 0.3, "b": 0.4}, 0)["trace"]}
    return {
        "tolerances": ({"space": scattered, **limit, **levels}, 24),
        "calibration": ({"space": box, "objective": None, "measured": measured, **levels}, 24),
        "table": ({"space": rows, **levels}, 36),
        "refinement": ({"space": box, "objective": None, "outputs": ["f"], **levels}, 36),
    }


def evaluate(study, trial, kind):
    """Give a study the result of a trial, or its curve for as long as the study wants it."""
    if kind != "curves":
        study.tell(trial, _simulate(trial.x, trial.fidelity or 0))
        return
    step = len(trial.curve) + 1
    while study.report(trial, step, _simulate(trial.x, 1 / step)):
        step += 1


def _traces():
    import mfbo

    traces = {}
    for kind, (options, count) in studies(mfbo).items():
        study = mfbo.Study(**{"objective": "f", "budget": 400, **options})
        while len(study.trials) < count and (trials := study.ask(4 if kind == "batches" else 1)):
            for trial in trials:
                evaluate(study, trial, kind)
        traces[kind] = [[*trial.x.values(), trial.fidelity] for trial in study.trials]
    return traces


def _are_alike(a, b):
    return a == b or (isinstance(a, float) and isinstance(b, float) and abs(a - b) < _ROUNDING)


@contextmanager
def checked_out(commit):
    """Give the folders that hold the `mfbo` of a commit, and that of the working tree."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "mfbo"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder, ROOT


def results_of(script, folders):
    """Run a script with each folder's `mfbo` at once, and return the JSON that each prints."""
    paths = (os.pathsep.join(map(str, [folder, ROOT / "benchmarks"])) for folder in folders)
    processes = [
        subprocess.Popen(
            [sys.executable, "-P", script],
            env=os.environ | {"PYTHONPATH": path},
            stdout=subprocess.PIPE,
        )
        for path in paths
    ]
    return [json.load(process.stdout) for process in processes]


def main(arguments):
    with checked_out(arguments.against) as folders:
        before, now = results_of(__file__, folders)
    changed = False
    for kind, trace in now.items():
        pairs = enumerate(zip_longest(before.get(kind, []), trace, fillvalue=["none"]))
        first = next(((k, *pair) for k, pair in pairs if not all(map(_are_alike, *pair))), None)
        print(f"{kind:13}", "run {} was {}, and is {}".format(*first) if first else "the same")
        changed |= bool(first)
    sys.exit(int(changed))


if __name__ == "__main__":
    print(json.dumps(_traces()))
