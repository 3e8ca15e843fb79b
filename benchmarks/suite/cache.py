"""Results kept as JSON lines, so that a benchmark can be stopped, resumed and run in parallel."""

import hashlib
import json
import re
import tempfile
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

ROOT = Path(__file__).resolve().parents[2]


class Over(BaseException):
    """Ends a run from inside the tool under test, past any handler of its own."""


class Cache:
    def __init__(self, name):
        self.path = ROOT / "benchmarks" / "results" / f"{name}.jsonl"

    def read(self):
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        return {row.pop("key"): row for row in map(json.loads, lines)}

    def fill(self, jobs, only=""):
        """Run each job (key -> function) that matches `only` and has no result yet."""
        for key, job in jobs.items():
            if not re.search(only, key):
                continue
            digest = hashlib.sha1(f"{self.path}{key}".encode()).hexdigest()
            claim = FileLock(Path(tempfile.gettempdir()) / f"mfbo-{digest}.lock", timeout=0)
            with suppress(Timeout), claim:
                if key not in self.read():
                    row = json.dumps({"key": key, **job()}, separators=(",", ":"))
                    with self.path.open("a") as file:
                        file.write(row + "\n")
                    print(row[:150], flush=True)

    def forget(self, only):
        kept = [{"key": k, **row} for k, row in self.read().items() if not re.search(only, k)]
        self.path.write_text("".join(json.dumps(row, separators=(",", ":")) + "\n" for row in kept))


def table(header, rows):
    """Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_section(page, name, text):
    """Replace what stands between a docs page's `<!-- name -->` and `<!-- end -->` marks."""
    path = ROOT / "docs" / page
    marks = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", flags=re.DOTALL)
    updated, found = marks.subn(lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text())
    if not found:
        raise ValueError(f"{path} has no section {name!r}.")
    path.write_text(updated)
