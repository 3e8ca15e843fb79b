"""Results kept as JSON lines, so that a benchmark can be stopped, resumed and run in parallel."""

import ast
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


def code_digest(*, curves=False):
    """Changes with any code that decides what the default proposes, but not with its comments.

    The code for learning curves counts only with `curves`.
    """
    folders = ["models", "acquisitions", "optim", "methods"]
    paths = sorted(path for folder in folders for path in (ROOT / "mfbo" / folder).rglob("*.py"))
    digest = hashlib.sha1()
    for path in [*paths, ROOT / "mfbo" / "study" / "planner.py"]:
        name = path.relative_to(ROOT).as_posix()
        if not re.search("published|__init__|custom", name) and (curves or "curve" not in name):
            source = ast.unparse(ast.parse(path.read_text("utf-8")))
            digest.update(re.sub(r'\s*""".*?"""', "", source, flags=re.DOTALL).encode())
    return digest.hexdigest()[:10]


class Cache:
    """With `code`, the rows that other code has made do not count, and go when a new one comes."""

    def __init__(self, name, code=None):
        self.path, self.code = ROOT / "benchmarks" / "results" / f"{name}.jsonl", code

    def read(self):
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        return {r.pop("key"): r for r in map(json.loads, lines) if r.get("code") == self.code}

    def fill(self, jobs, only="", *, quiet=False):
        """Run each job (key -> function) that matches `only` and has no result yet."""
        made_by = {"code": self.code} if self.code else {}
        for key, job in jobs.items():
            if not re.search(only, key):
                continue
            with suppress(Timeout), self._lock(key, timeout=0):
                if key not in self.read():
                    row = json.dumps({"key": key, **job(), **made_by}, separators=(",", ":"))
                    with self._lock("", timeout=-1):
                        if self.code and not self.read():
                            self.path.write_text("")
                        with self.path.open("a") as file:
                            file.write(row + "\n")
                    print(key if quiet else row[:150], flush=True)

    def _lock(self, key, *, timeout):
        digest = hashlib.sha1(f"{self.path}{key}".encode()).hexdigest()
        return FileLock(Path(tempfile.gettempdir()) / f"mfbo-{digest}.lock", timeout=timeout)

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
