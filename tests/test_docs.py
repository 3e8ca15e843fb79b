"""The manual, its public names and the notebooks, as they are written."""

import inspect
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from distributed import LocalCluster
from nbclient import NotebookClient

import mfbo
from mfbo.cli.study_file import StudyFile
from mfbo.methods.catalog import CATALOG

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


WITH_CODE = [page for page in PAGES if blocks(page, "python") and page.name != "api.md"]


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
    parts = blocks(ROOT / "docs/shell.md", "toml") + blocks(ROOT / "docs/running.md", "toml")
    (tmp_path / "study.toml").write_text("\n".join(parts))
    monkeypatch.setattr("mfbo.execution.queue.scheduler.shutil", SimpleNamespace(which=bool))
    spec = StudyFile(tmp_path / "study.toml")
    assert list(spec.solver().commands) == ["coarse", "fine"]
    assert spec.run_options(spec.solver())["pool"]._resources("fine")[1:] == (16, 32768, 7200)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_within_the_project_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_public_names_and_signatures_are_those_listed():
    """If the change is meant, and breaks no program, run `python docs/api.py`."""
    built = runpy.run_path(ROOT / "docs/api.py")["page"]()
    assert built == (ROOT / "docs/api.md").read_text("utf-8")


@pytest.mark.parametrize("name", ["Study", *(entry.class_name for entry in CATALOG.values())])
def test_the_api_page_explains_every_option(name):
    page = (ROOT / "docs/api.md").read_text("utf-8").partition("## mfbo.models")[0]
    sections = dict(
        re.findall(r"^### `?(.*?)`?\n(.*?)(?=^###? |\Z)", page, re.DOTALL | re.MULTILINE)
    )
    text = sections[name] + "".join(map(sections.get, re.findall(r"see \[(.*?)\]", sections[name])))
    options = inspect.signature(mfbo.Study if name == "Study" else getattr(mfbo.methods, name))
    assert not [key for key in options.parameters if not re.search(rf"(\*\*|`){key}\b", text)]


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
