"""What a run may read and write, how much of its output is read, and what defines a solver."""

import cProfile
import hashlib
import os
import pstats
import shutil
from pathlib import Path

import pytest

import mfbo
from mfbo.cli.solver import SolverFailed
from mfbo.cli.study_file import StudyFile
from tests.support.shell import write_study


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
        if text.startswith("#!"):
            Path(name).chmod(0o755)


def study(steps, extra="", budget=1):
    head = f'budget = {budget}\nminimize = "f"\ncommand = {steps}\n'
    return {"s.toml": f"{head}{extra}\n[space]\nt = [1.0, 2.0]\n"}


MESHING = {"mesher.sh": 'echo "$1" > "$2"; sleep 0.3', "solver.sh": 'echo "f = $(cat "$1")"'}
STEPS = '[["sh", "mesher.sh", "{t}", "mesh.dat"], ["sh", "solver.sh", "mesh.dat"]]'


@pytest.mark.parametrize(
    "steps",
    [
        STEPS,
        '[["tee", "mesh.dat"], ["echo", "{t}"]]',
        '["cp", "{t}", "./mesh.dat"]',
        '["sh", "mesher.sh", "{t}", "--out=mesh.dat"]',
        '["sh", "mesher.sh", "python", "mesh.dat"]',
        '["sh", "-c", "echo {t} > $0", "mesh.dat"]',
        '["echo", "--by", "node", "mesh.dat"]',
    ],
)
def test_an_argument_that_names_a_file_beside_the_study_is_refused_before_any_run(command, steps):
    write(MESHING | {"mesh.dat": "7"} | study(steps))
    assert "mesh.dat, which lies beside the study file" in command("run", "s.toml", code=2)
    assert Path("mesh.dat").read_text() == "7" and not Path("s.db").exists()


@pytest.mark.parametrize("extra", ["", 'files = ["mesh.dat"]'])
def test_each_of_four_workers_has_its_own_mesh(command, extra):
    start = "start = [{ t = 1.1 }, { t = 1.2 }, { t = 1.3 }, { t = 1.4 }]"
    write(MESHING | ({"mesh.dat": "7"} if extra else {}) | study(STEPS, f"{start}\n{extra}", 4))
    command("run", "s.toml", "--workers", 4)
    assert sorted(t.value for t in mfbo.Study.load("s.db").trials) == [1.1, 1.2, 1.3, 1.4]
    assert Path("mesh.dat").read_text() == "7" if extra else not Path("mesh.dat").exists()


def test_a_run_fails_if_an_old_script_stood_in_for_the_one_that_it_wrote(command):
    scripts = {"make.sh": "echo echo f = $1 > job.sh", "job.sh": "echo f = 0"}
    write(scripts | study('[["sh", "make.sh", "{t}"], ["sh", "job.sh"]]'))
    assert "the run wrote its own job.sh" in command("run", "s.toml", code=2)


SCRIPTS = {
    "solver.py": "import sys, model\nprint('f =', float(sys.argv[1]) + model.OFFSET)",
    "model.py": "import pathlib\nOFFSET = int(pathlib.Path(__file__).with_name('n').read_text())",
    "n": "10",
    "solver": '#!/bin/sh\necho "f = $(cat "$(dirname "$0")/n")${1#1}"',
    "job.template": "#!/bin/sh\necho f = 1{t}",
    "job": "#!/bin/sh\necho f = 0",
}


@pytest.mark.parametrize(
    ("steps", "extra", "value"),
    [
        ('["python", "solver.py", "{t}"]', "", 11.5),
        ('["env", "A=1", "python3", "-u", "solver.py", "{t}"]', "", 11.5),
        ('["./solver", "{t}"]', "", 10.5),
        ('["{study_folder}/solver", "{t}"]', "", 10.5),
        ('["env", "{study_folder}/solver", "{t}"]', "", 10.5),
        ('["./job"]', 'templates = { job = "job.template" }', 11.5),
    ],
)
def test_a_script_finds_its_neighbours_even_in_a_folder_with_braces(command, steps, extra, value):
    write({f"run {{t}}/{name}": text for name, text in (SCRIPTS | study(steps, extra)).items()})
    command("run", "run {t}/s.toml")
    assert mfbo.Study.load("run {t}/s.db").best.value == value


def read(log):
    write_study("")
    Path("solver.log").write_text(log)
    return StudyFile(Path("s.toml")).solver().read(Path())


def test_a_value_before_21_mb_of_dump_is_found(command):
    assert read("f = 42.5\n" + f"{'0.5 ' * 250}\n" * 21_000 + "elapsed seconds\n3\n") == {"f": 42.5}


def test_a_lone_number_is_no_result_if_the_logs_start_was_not_read(command, monkeypatch):
    monkeypatch.setattr("mfbo.cli.solver._READ_BACK", 1000)
    assert read("f = 42.5\n" + "0.5 0.5\n" * 200 + "3\n") == {}
    with pytest.raises(SolverFailed, match="no line like 'f = 1\\.5' in its last"):
        StudyFile(Path("s.toml")).solver().collect(Path(), None, 1, 0)


def test_the_early_lines_of_a_long_json_log_are_not_parsed(command):
    def parses(lines):
        with cProfile.Profile() as profile:
            assert read(f'{{"f": 9, "note": "{"a" * 500}"}}\n' * lines + '{"f": 1}')["f"] == 1
        return sum(row[0] for at, row in pstats.Stats(profile).stats.items() if at[2] == "loads")

    assert parses(9000) == parses(3000)


def test_a_long_array_that_the_study_does_not_need_is_not_kept(command):
    outputs = read(f'{{"f": 1, "field": {[0.5] * 10_000}, "tip": [1, 2], "mesh": "2 fine"}}')
    assert outputs == {"f": 1, "tip": [1, 2], "mesh": "2 fine"}


FEEDS = {
    "solver.py": "import model\nfrom parts import beam\nopen('results.txt')",
    "model.py": "from . import steel",
    "steel.py": "E = 1",
    "parts/beam.py": "L = 1",
    "mesh.sh": '. "$here/lib/common.sh"',
    "lib/common.sh": "n=1",
    "in.template": "{area} include {study_folder}/loads.inc",
    "loads.inc": "1",
    "meshes/fine.msh": "1",
    "tables/a.dat": "1",
    "bin/mesher": "#!/bin/sh\necho 1",
    "results.txt": "1",
} | study(
    """[["mesher", "{study_folder}/meshes/{fidelity}.msh", "{study_folder}/tables"],
    ["sh", "mesh.sh"], ["python", "solver.py", "{half}"]]""",
    """fidelities = ["coarse", "fine"]\ntemplates = { in = "in.template" }
derived = { half = "t / 2", side = "t + 3", area = "side ^ 2", shown = "t + 4" }""",
)


def fingerprint(folder="."):
    return StudyFile(Path(folder, "s.toml")).solver().fingerprint


@pytest.mark.parametrize(
    ("file", "old", "new", "changed"),
    [
        ("s.toml", "t / 2", "t / 3", "the formula of half"),
        ("s.toml", "t + 3", "t + 5", "the formula of side"),
        ("s.toml", "t + 4", "t + 5", None),
        ("s.toml", "t / 2", "t/2", None),
        ("results.txt", "1", "2", None),
        *((name, "1", "2", f"the file {name}") for name in ["steel.py", "parts/beam.py"]),
        *((name, "1", "2", f"the file {name}") for name in ["lib/common.sh", "loads.inc"]),
        ("meshes/fine.msh", "1", "2", "the file meshes/fine.msh"),
        ("tables/a.dat", "1", "2", "the folder tables"),
        ("bin/mesher", "1", "2", "the program mesher"),
    ],
)
def test_the_fingerprint_changes_with_what_feeds_the_solver_and_nothing_else(
    command, monkeypatch, file, old, new, changed
):
    write(FEEDS)
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}{os.pathsep}{os.environ['PATH']}")
    before = fingerprint()
    write({file: FEEDS[file].replace(old, new)})
    assert [key for key, now in fingerprint().items() if before[key] != now] == [changed] * bool(
        changed
    )


def test_the_fingerprint_covers_the_end_of_a_huge_file(command, monkeypatch):
    monkeypatch.setattr("mfbo.cli.fingerprint._FIRST_PART", 4)
    write({"mesh": "12345"} | study('["echo", "{t}"]', 'files = ["mesh"]'))
    before = fingerprint()
    write({"mesh": "12346"})
    assert fingerprint() != before


def test_the_fingerprint_keeps_the_entries_that_stored_studies_hold_and_survives_a_move(command):
    extra = 'files = ["b"]\ntemplates = { in = "c" }'
    files = {"a.py": "x", "b": "x", "c": "x", "d": "x"}
    words = ["python", "a.py", "--data={study_folder}/d", "{t}"]
    write({f"here/{name}": text for name, text in (files | study(words, extra)).items()})
    digest = hashlib.sha256(b"x").hexdigest()
    stored = {f"the file {name}": f"{digest} 1" for name in ("a.py", "b", "d")}
    stored |= {"the template of in": digest, "the command": repr(words)}
    assert (stored | {"the output file's name": ""}).items() <= fingerprint("here").items()
    assert fingerprint("here") == fingerprint(shutil.copytree("here", "there"))
