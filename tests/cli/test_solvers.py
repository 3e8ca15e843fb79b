"""Solvers as they are: steps, files, placeholders, a trial run, and other schedulers."""

import os
import re
import shutil
from pathlib import Path

import pytest

import mfbo
from mfbo.cli.main import main
from mfbo.cli.study_file import StudyFile
from mfbo.execution.queue.scheduler import Resources
from tests.support.shell import write_study

EXAMPLES = Path(__file__).parents[2] / "examples"


def write_steps(steps, extra=""):
    Path("s.toml").write_text(
        f'budget = 2\nminimize = "f"\ncommand = {steps}\n{extra}\n[space]\nx = [1.0, 2.0]\n'
    )


def test_steps_run_in_turn_with_their_files_and_the_first_that_fails_is_named(command):
    Path("parts/deep").mkdir(parents=True)
    for name in ("parts/deep/a.inc", "b.mat", "shared.txt"):
        Path(name).write_text(f"{name[0]} = 1\n")
    steps = """[["sh", "-c", "cat parts/deep/a.inc b.mat > all; echo f = {twice} >> all; rm b.mat"],
        ["cat", "all", "{study_folder}/shared.txt"],
        ["test", "{trial_id}", "=", "0"], ["touch", "end"]]"""
    write_steps(steps, 'files = ["parts", "*.mat"]\nderived = { twice = "2 * x" }')
    command("run", "s.toml")
    first, second = mfbo.Study.load("s.db").trials
    assert first.outputs == {"f": 3, "p": 1, "b": 1, "s": 1, "twice": 3} and Path("b.mat").exists()
    assert "step 3 of the solver exited with code 1" in second.error
    assert [(trial.folder / "end").exists() for trial in (first, second)] == [True, False]


def test_each_run_has_its_line_and_a_changed_file_is_noticed(command, capsys):
    Path("steel.inc").write_text("E = 210")
    write_study("print('f =', sys.argv[1])", 'files = ["steel.inc"]', budget=2)
    main(["run", "s.toml"])
    first, second = capsys.readouterr().err.splitlines()
    assert first == "Trial 0: f = 0.5. Cost 1 of 2, best 0.5." and second.startswith("Trial 1: f =")
    Path("steel.inc").write_text("E = 70")
    assert "the file steel.inc changed" in command("run", "s.toml", code=1)


@pytest.mark.parametrize(
    ("template", "refused"),
    [
        ("t = {thicknes}", "{thickness}"),
        ("t = {thickness} {Thickness:.2f}", "{thickness}"),
        ("t = {thickness} in { fidelity }", "{fidelity}"),
        (".param thickness2 = {thickness}\nr1 {thickness2} {2 * pi} {gain}", None),
        ("echo {thickness} ${THICKNESS}", None),
    ],
)
def test_a_misspelt_placeholder_is_refused_but_a_solvers_own_braces_stay(
    command, template, refused
):
    Path("in.template").write_text(template)
    write_study("print(1)", 'templates = { "in" = "in.template" }', '"-"', "thickness = [1, 2]", 1)
    said = command("run", "s.toml", code=2 if refused else 0)
    assert f"Did you mean {refused}?" in said if refused else Path("s.db").exists()


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ('files = ["none.inc"]', "not beside the study file"),
        ('files = ["."]', "holds the study itself"),
        ('files = "solver.py"', "must be a list"),
        ('files = ["solver.py"]\noutput = "solver.py"', "written anew"),
        ('queue = "slurm"', "must be a table"),
        ('queue = { scheduler = "slrum" }', "Did you mean 'slurm'"),
        ('queue = { scheduler = "slurm", memory = 4 }', "needs its unit"),
        ('queue = { scheduler = "slurm", time = "2:30" }', "time is seconds"),
        ('queue = { scheduler = "slurm", core = 2 }', "Did you mean 'cores'"),
        ('queue = { scheduler = "slurm", partition = "a b" }', "must be a name"),
        ('queue = { scheduler = "lsf" }', "needs 'bsub'"),
    ],
)
def test_a_slip_in_these_keys_is_refused_before_anything_is_stored(command, extra, message):
    write_study("print(1)", extra)
    assert message in command("run", "s.toml", code=2) and not Path("s.db").exists()


def test_check_shows_what_was_read_and_what_is_missing_and_leaves_nothing(command, capsys):
    extra = """fidelities = { coarse = 1, fine = 2 }\nconstraints = { usage = "<= 1" }
derived = { usage = "stress / 250" }\nunits = { f = "kg" }"""
    write_study("print('f =', sys.argv[1]); print('stres = 100')", extra)
    cheap = command("check", "s.toml")
    assert "f (kg) = 0.5" in cheap and "Missing: stress. Is it 'stres'?" in cheap
    assert main(["check", "s.toml", "--fidelity", "fine"]) == 1
    assert "would fail: its output has no line like 'stress" in capsys.readouterr().out
    write_study("print('f = 1'); print('stress = 100')", extra)
    assert "usage = 0.4" in command("check", "s.toml", "--fidelity", "fine")
    assert sorted(os.listdir()) == ["s.toml", "solver.py"]


_MOCKS = {
    "pbs": ("qsub", "17.server", "qstat", "-q long -l ncpus=4 -l mem=1024mb -l walltime=90"),
    "lsf": (
        "bsub",
        "Job <17> is submitted.",
        "bjobs",
        "-q long -n 4 -R span[hosts=1] -M 1024MB -W 2",
    ),
}


def mock(name, script):
    Path("bin").mkdir(exist_ok=True)
    (Path("bin") / name).write_text(f"#!/bin/sh\n{script}\n")
    (Path("bin") / name).chmod(0o755)


@pytest.mark.parametrize("scheduler", _MOCKS)
def test_pbs_and_lsf_get_their_own_flags_from_stand_ins(command, monkeypatch, scheduler):
    submit, answer, listing, flags = _MOCKS[scheduler]
    mock(submit, f'echo "$*" > flags; sh > job.log 2>&1; echo "{answer}"')
    mock(listing, "echo 'No unfinished job found' >&2")
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}{os.pathsep}{os.environ['PATH']}")
    queue = f'scheduler = "{scheduler}", partition = "long", cores = 4, memory = "1G", time = 90'
    write_steps('["echo", "f = {x}"]', f"queue = {{ {queue} }}")
    command("run", "s.toml")
    trial = mfbo.Study.load("s.db").trials[0]
    assert trial.value == 1.5 and (trial.folder / "flags").read_text().strip().endswith(flags)


def test_along_a_range_resources_grow_by_equal_factors(command, monkeypatch):
    mock("sbatch", "")
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}{os.pathsep}{os.environ['PATH']}")
    extra = """fidelities = { range = [8.0, 2.0], log = true }
queue = { scheduler = "slurm", cores = { 8 = 1, 2 = 16 }, partition = { 8 = "a", 2 = "b" } }"""
    write_steps('["echo", "{x}", "{fidelity}"]', extra)
    spec = StudyFile(Path("s.toml"))
    resources = spec.run_options(spec.solver())["pool"]._resources
    assert list(map(resources, (8.0, 4.0, 2.0))) == [
        Resources("a", 1),
        Resources("b", 4),
        Resources("b", 16),
    ]


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice on the PATH")
def test_the_ngspice_example_finds_an_amplifier_that_meets_its_three_limits(command):
    shutil.copytree(EXAMPLES / "ngspice", "amplifier")
    file = Path("amplifier/study.toml")
    file.write_text("target = 1.3\n" + file.read_text("utf-8"), "utf-8")  # the budget gives 0.87
    shown = command("run", file, "--workers", 1)
    found = {name: float(value) for name, value in re.findall(r"(\w+) \(.*\) = (\S+)", shown)}
    assert found["gain"] >= 60 and found["bandwidth"] >= 20 and found["phase"] >= 60
    assert found["power"] == pytest.approx(3.3e-3 * found["supply"], rel=1e-5)
    assert "Runs at square-law" in shown and "Runs at bsim3" in shown
