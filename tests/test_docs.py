"""The manual and the notebooks, as they are written. Building the site checks their links."""

import inspect
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from distributed import LocalCluster
from nbclient import NotebookClient

import mfbo
from mfbo.cli.main import main
from mfbo.cli.study_file import StudyFile
from mfbo.methods.catalog import CATALOG

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


WITH_CODE = [page for page in PAGES if blocks(page, "python")]


class LoopbackCluster(LocalCluster):
    """Stands in for SLURM."""

    def __init__(self, **_):
        super().__init__(
            n_workers=0, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        )

    def scale(self, jobs):
        super().scale(jobs)


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=LoopbackCluster))
    names = {"__name__": "__main__"}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)
    if page.name == "README.md":
        assert names["result"].value == pytest.approx(-6.02, abs=0.005)


def test_the_manuals_study_file_and_its_queue_are_valid(tmp_path, monkeypatch):
    pages = ROOT / "docs/tasks/shell.md", ROOT / "docs/tasks/clusters.md"
    parts = [part for page in pages for part in blocks(page, "toml")]
    (tmp_path / "study.toml").write_text("\n".join(parts))
    monkeypatch.setattr("mfbo.execution.queue.scheduler.shutil", SimpleNamespace(which=bool))
    spec = StudyFile(tmp_path / "study.toml")
    assert list(spec.solver().commands) == ["coarse", "fine"]
    assert spec.run_options(spec.solver())["pool"]._resources("fine")[1:] == (16, 32768, 7200)


@pytest.mark.parametrize("name", ["Study", *(entry.class_name for entry in CATALOG.values())])
def test_the_docstrings_explain_every_option(name):
    kind = mfbo.Study if name == "Study" else getattr(mfbo.methods, name)
    text = "".join(vars(base).get("__doc__") or "" for base in kind.__mro__)
    options = inspect.signature(kind).parameters
    assert not [key for key in options if not re.search(rf"  {key}:|`{key}\b", text)]


def test_the_study_file_for_tolerances_finds_the_design_that_its_page_names(tmp_path):
    (text,) = blocks(ROOT / "docs/tasks/tolerances.md", "toml")
    (tmp_path / "study.toml").write_text(text)
    (tmp_path / "solver.py").write_text(
        "import sys\n"
        "t, load, temp = map(float, sys.argv[2:])\n"
        "stress = load / t * (1 + temp / 1000) * (1 if sys.argv[1] == 'fine' else 0.9)\n"
        "print(f'mass = {7.8 * t}\\nstress = {stress}')"
    )
    assert not main(["run", str(tmp_path / "study.toml")])
    assert mfbo.Study.load(tmp_path / "study.db").best.x["t"] == pytest.approx(2.96, abs=0.06)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_its_pictures_and_draws_them_again(path, tmp_path):
    def pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    committed = pictures()
    for cell in notebook.cells:  # further seeds would run the same code
        cell.source = cell.source.replace("for seed in range(3)", "for seed in range(1)")
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures() == committed > 0
