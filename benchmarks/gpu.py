"""Test mfbo on a GPU, and time its large work there beside the CPU and BoTorch.

It needs only the package's core, and prints each result as it comes. With no GPU it uses the CPU.
"""

import argparse
import multiprocessing
import resource
import subprocess
import sys
import time
import traceback
import warnings
from functools import partial
from importlib.util import find_spec

import psutil
import suite  # noqa: F401  (first: it pins the threads)
import torch
from suite.cache import ROOT
from suite.tables import table, write_sections
from suite.timing import large

sys.path.insert(0, str(ROOT))
from tests.support.agreement import CHECKS
from tests.support.studies import STUDIES, run_on

CPU = torch.device("cpu")
LAST_START = 400  # seconds, after which no timing begins, so that all ends within eight minutes
CUDA_TESTS = ["tests/models", "tests/optim/test_searches.py"]  # beyond the CHECKS


def passes(name, check):
    start = time.perf_counter()
    try:
        check()
    except Exception:
        print(f"FAILED {name}\n{traceback.format_exc()}", flush=True)
        return False
    print(f"passed {name} ({time.perf_counter() - start:.1f} s)", flush=True)
    return True


def failures(device):
    """Run the tests, and then a study of every kind. Return the names of those that fail."""
    checks = {check.__name__.replace("_", " "): partial(check, device) for check in CHECKS}
    if device.type == "cuda" and all(map(find_spec, ["pytest", "hypothesis"])):
        command = [sys.executable, "-m", "pytest", "-q", "-k", "cuda", *CUDA_TESTS]
        checks["pytest's CUDA cases"] = partial(subprocess.run, command, cwd=ROOT, check=True)
    elif device.type == "cuda":
        print("A few more CUDA tests would run if pytest and hypothesis were installed.")
    checks |= {f"a study: {name}": partial(run_on, device, name) for name in STUDIES}
    return [name for name, check in checks.items() if not passes(name, check)]


def on_cpu(function, size, threads):
    """Return the seconds, and the peak memory in GB, of a new process."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measure, (function, size, threads))


def _measure(function, size, threads):
    warnings.simplefilter("ignore")
    torch.set_num_threads(threads)
    return function(size, CPU), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def timed_row(name, device, cores):
    """Return a row's cells, and the seconds on the device. A GPU spares the slowest CPU run."""
    function, size, growth = large.WORK[name]
    if device.type == "cuda":
        function(size // 10, device)  # loads the kernels
        whole = function(size, device)
        alone = on_cpu(function, size if growth != "10" else size // 10, 1)[0]
        alone *= 10 if growth == "10" else 1
        return [name, f"{whole:.3g} s", f"{alone:.3g} s", f"{alone / whole:.1f}"], whole
    whole, memory = on_cpu(function, size, 1)
    small, together = (on_cpu(function, size // 10, threads)[0] for threads in (1, cores))
    cells = [f"{whole:.3g} s", f"{memory:.2f} GB", f"{whole / small:.1f} ({growth})"]
    return [name, *cells, f"{small / together:.1f}"], whole


def timings(device, start):
    cores, rows, seconds = psutil.cpu_count(logical=False) or 1, [], []
    header = [
        "one thread",
        "peak memory",
        "over a tenth (arithmetic)",
        f"gain from {cores} threads",
    ]
    if device.type == "cuda":
        header = [torch.cuda.get_device_name(device), "one CPU thread", "times faster"]
    print("work", *header, sep=" | ")
    for name in large.WORK:
        if seconds and time.monotonic() - start > LAST_START:
            row = [name, "no time was left", *[""] * (len(header) - 1)]
        else:
            row, spent = timed_row(name, device, cores)
            seconds.append(spent)
        rows.append(row)
        print(*row, sep=" | ", flush=True)
    one, batch = (large.suggestions(size, device, rounds=5) for size in (1, 256))
    predicting = partial(large.botorch_predictions, device)
    peers = [
        [
            "the predictions",
            "`SingleTaskMultiFidelityGP`",
            seconds[0],
            predicting(with_fidelity=True),
        ],
        ["the predictions", "`SingleTaskGP`", seconds[0], predicting(with_fidelity=False)],
        ["`ask(256)`", "BoTorch's Thompson sampling, unfitted", batch, large.botorch_batch(device)],
        ["`ask(256)`", "mfbo's `ask(1)`", batch, one],
    ]
    cells = [[*names, f"{a:.3g} s", f"{b:.3g} s", f"{a / b:.3g}"] for *names, a, b in peers]
    beside = table(["work", "beside", "mfbo", "the other", "ratio"], cells)
    return f"{table(['work', *header], rows)}\n\n{beside}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="also update docs/evidence/speed.md")
    arguments, began = parser.parse_args(), time.monotonic()
    warnings.simplefilter("ignore")
    chosen = torch.device("cuda", 0) if torch.cuda.is_available() else CPU
    failed = failures(chosen)
    text = timings(chosen, began)
    if arguments.write:
        write_sections("speed.md", {f"large on {chosen.type}": text})
    else:
        print(text)
    print(f"It took {time.monotonic() - began:.0f} s on {chosen}. Failed: {failed or 'nothing'}.")
    sys.exit(bool(failed))
