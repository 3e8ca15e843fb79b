"""Results kept as JSON lines, so that a benchmark can be stopped and resumed."""

import json
import multiprocessing
import re
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_jobs = {}  # forked workers find them here, so that they need not be pickled


def commit():
    """The present commit, with a plus if the package differs from it."""

    def git(*words):
        return subprocess.check_output(["git", *words], cwd=ROOT, text=True).strip()

    return git("rev-parse", "--short", "HEAD") + "+" * bool(git("status", "--porcelain", "mfbo"))


class Cache:
    """Rows by key. With `own` they are mfbo's, and each names the commit that made it."""

    def __init__(self, name, *, own=False):
        self.path, self.own = ROOT / "benchmarks" / "results" / f"{name}.jsonl", own

    def read(self):
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        return {row.pop("key"): row for row in map(json.loads, lines)}

    def write(self, rows, mode="w"):
        with self.path.open(mode) as file:
            for key, row in rows.items():
                print(json.dumps({"key": key, **row}, separators=(",", ":")), file=file)

    def fill(self, jobs, arguments):
        """Run the jobs (key -> function) that match `--only` and have no row. Return all rows."""
        wanted = {key: job for key, job in jobs.items() if re.search(arguments.only, key)}
        if self.own and arguments.again:
            self.write({key: row for key, row in self.read().items() if key not in wanted})
        known, made_by = self.read(), {"commit": commit()} if self.own else {}
        _jobs.update(wanted)
        with ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("fork")) as pool:
            futures = {pool.submit(_run, key): key for key in wanted if key not in known}
            for count, future in enumerate(as_completed(futures), start=1):
                self.write({futures[future]: future.result() | made_by}, "a")
                print(f"{count} of {len(futures)}", end="\r", file=sys.stderr)
        return self.read()


def _run(key):
    return _jobs[key]()


def run_all(name, own_jobs, peer_jobs, arguments):
    """Return the rows of mfbo and of its peers, after running those that are missing."""
    own = Cache(f"{name}-mfbo", own=True).fill(own_jobs, arguments)
    rows = own | Cache(f"{name}-peers").fill(peer_jobs, arguments)
    return {key: row for key, row in rows.items() if key in own_jobs or key in peer_jobs}
