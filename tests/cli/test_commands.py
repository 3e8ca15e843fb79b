import csv
import io
import re
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import mfbo
from mfbo.cli.main import main
from tests.study.test_workers import has_ended
from tests.support.shell import write_study

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests/data"


def test_the_demo_finds_a_light_bracket_and_shows_its_runs(command):
    shown = command("demo")
    assert float(re.search(r"mass = (\S+)", shown)[1]) < 1.77  # SQP on the fine mesh gives 1.740
    assert float(re.search(r"deflection = (\S+)", shown)[1]) <= 2.2
    assert "Runs at coarse" in shown and "Runs at fine" in shown and "Cost:" in shown


def test_what_init_writes_runs_resumes_and_is_reported(command):
    command("init", "my beam")
    first = command("run", "my beam/study.toml", "--workers", 2)
    assert float(re.search(r"deflection = (\S+)", first)[1]) <= 3
    assert command("run", "my beam/study.toml") == first
    assert first.startswith(command("status", "my beam/study.db"))
    command("report", "my beam/study.toml", "-o", "report.html")
    assert "root (mm)" in Path("report.html").read_text("utf-8")
    assert "exists already" in command("init", "my beam", code=2)


def test_a_solver_restarts_from_the_previous_folder_and_pays_the_difference(command):
    solver = """x, steps, previous = sys.argv[1:]
done = int(open(previous + "/restart").read()) if previous else 0
open("restart", "w").write(steps)
print('{"f": %r, "ran": %d}' % ((float(x) - 0.3) ** 2 + 1 / int(steps), int(steps) - done))"""
    levels = "continues = true\n[fidelities]\n2 = 2\n8 = 8"
    write_study(solver, levels, '"{x}", "{fidelity}", "{trial_previous}"', budget=50)
    command("run", "s.toml")
    trials = mfbo.Study.load("s.db").trials
    assert all(trial.cost == trial.outputs["ran"] for trial in trials)
    assert 6 in [trial.cost for trial in trials]


def test_the_version_is_the_distributions(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"mfbo {version('mfbo-torch')}\n"


def test_values_go_through_a_template_and_results_through_a_file_by_fidelity(command):
    Path("in.template").write_text("{x:.3f} {{x}} {other}")
    Path("solver.py").write_text(
        "import sys; x, kept, other = open('job.in').read().split()\n"
        "assert (kept, other) == ('{x}', '{other}')\n"
        "print('f = 99'); open('out.txt', 'w').write(f'f = {float(x) + "
        "int(sys.argv[1]):.3E}'.replace('E', 'D'))"
    )
    Path("s.toml").write_text(
        'budget = 8\nminimize = "f"\noutput = "out.txt"\n[space]\nx = [0, 1]\n[fidelities]\na = '
        "1\nb = 2\n"
        '[command]\na = ["python", "solver.py", "5"]\nb = ["python", "solver.py", "0"]\n'
        '[templates]\n"job.in" = "in.template"\n'
    )
    command("run", "s.toml")
    for trial in mfbo.Study.load("s.db").trials:
        assert trial.value == pytest.approx(trial.x["x"] + 5 * (trial.fidelity == "a"), abs=2e-3)


def test_a_solver_that_writes_nothing_fails_even_with_an_old_result_in_its_folder(command):
    write_study(
        "if not os.getcwd().endswith('0'): open('out.txt', 'w').write('f = 1')",
        'output = "out.txt"',
    )
    Path("s.db.trials/0").mkdir(parents=True)
    Path("s.db.trials/0/out.txt").write_text("f = -5")
    command("run", "s.toml")
    first, *rest = mfbo.Study.load("s.db").trials
    assert "did not write out.txt" in first.error and {trial.value for trial in rest} == {1}


@pytest.mark.parametrize(
    ("ending", "reason"), [("sys.exit(3)", "code 3"), ("time.sleep(600)", "timed out")]
)
def test_a_failing_solver_shows_its_logs_tail_and_leaves_no_process(command, ending, reason):
    solver = (
        "child = subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(600)'])\n"
        f"open('pid', 'w').write(str(child.pid)); print('matrix is singular'); {ending}"
    )
    write_study(solver, "timeout = 2", budget=1)
    shown = command("run", "s.toml", code=2)
    assert reason in shown and "| matrix is singular" in shown
    assert has_ended(int(Path("s.db.trials/0/pid").read_text()))


def test_a_variable_that_the_solver_is_never_given_is_refused_unless_a_formula_uses_it(command):
    write_study("print('g = 1')", arguments='"fixed"', budget=1)
    assert "gives the solver {x}" in command("run", "s.toml", code=2)
    assert not Path("s.db").exists()
    write_study("print('g = 1')", 'derived = { f = "g + x" }', '"fixed"', budget=1)
    command("run", "s.toml")


def test_names_and_values_stay_text_in_arguments_and_exports_and_are_read_back(command):
    options = ["=1+1", "a b; echo $HOME", "-3"]
    write_study("print('f =', len(sys.argv[1]))", space=f"x = {{ choices = {options} }}")
    command("run", "s.toml")
    command("export", "s.db", "-o", "all.csv")
    rows = list(csv.DictReader(io.StringIO(Path("all.csv").read_text())))
    assert {row["x"]: float(row["f"]) for row in rows} == {"'=1+1": 4, options[1]: 15, "'-3": 2}
    command("run", "s.toml", "--storage", "new.db", "--results", "all.csv")
    assert mfbo.Study.load("new.db").cost == 0 and mfbo.Study.load("new.db").best.x == {"x": "-3"}


def test_what_suggest_prints_can_be_filled_in_until_the_optimum_is_found(command):
    Path("s.toml").write_text(
        'minimize = "f"\n[space]\nx = [0, 1]\ny = [0, 1]\n[fidelities]\nlo = 1\nhi = 5'
    )
    lines, best = ["x,y,fidelity,f"], 9
    for _ in range(12):
        Path("runs.csv").write_text("\n".join(lines))
        header, *rows = command("suggest", "s.toml", "--results", "runs.csv", "-n", 3).split()
        assert header == lines[0] and len(rows) == 3
        for row in rows:
            x, y, fidelity, _ = row.split(",")
            value = (
                (float(x) - 0.3) ** 2 + (float(y) - 0.6) ** 2 + 0.2 * float(x) * (fidelity == "lo")
            )
            lines.append(f"{row}{value}")
            best = min(best, value) if fidelity == "hi" else best
    assert len(set(lines)) == 37 and best < 1e-3


def test_help_status_and_export_work_beside_a_running_study_without_torch(tmp_path):
    study = mfbo.Study({"x": (0, 1)}, storage=tmp_path / "s.db", noisy=True)
    study.tell(study.ask()[0], 2.5)
    for arguments in (["--help"], ["status", "s.db"], ["export", "s.db"]):
        with study._core.records.changing():
            command = [sys.executable, "-X", "importtime", "-m", "mfbo", *arguments]
            done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        assert "mfbo.cli" in done.stderr and " torch" not in done.stderr
        assert "2.5" in done.stdout or arguments == ["--help"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_file_from_windows_means_the_same(command, encoding):
    Path("s.toml").write_bytes(
        (DATA / "study.toml").read_text("utf-8").replace("\n", "\r\n").encode(encoding)
    )
    assert command("suggest", "s.toml", "-n", 9) == command("suggest", DATA / "study.toml", "-n", 9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"extra": "retrys = 1"}, "Did you mean 'retries'"),
        ({"space": "x = { low = 0, hihg = 1 }"}, "Did you mean 'high'"),
        ({"space": "x = [0, 1]\nworkers = 2"}, "Move it above"),
        ({"arguments": '"{y}"'}, "{y}"),
        ({"extra": 'rules = ["open(x) < 1"]'}, "not arithmetic"),
        ({"extra": "workers = 'many'"}, "workers must be a whole number"),
        ({"extra": "rules = 5"}, "rules"),
        ({"extra": "budget 5"}, "line 4"),
    ],
)
def test_a_users_error_is_one_message_and_exit_code_2(command, change, message):
    write_study("", **change)
    shown = command("run", "s.toml", code=2)
    assert message in shown and shown.count("\n") == 1 and not Path("s.db").exists()


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_the_calculix_example_comes_near_beam_theorys_lightest_design(command):
    command("run", ROOT / "examples/calculix/study.toml", "--storage", "beam.db")
    study = mfbo.Study.load("beam.db")
    assert {(t.fidelity, t.state) for t in study.trials} == {("coarse", "done"), ("fine", "done")}
    # With a height in proportion to the root of the moment, the wall needs this much.
    wall = (8 * 5000 * 400**3 / (210e3 * 10 * 1.5)) ** (1 / 3)
    assert 1 < study.best.value / (7.85e-6 * 10 * 400 * wall * 2 / 3) < 1.04


def test_an_outage_ends_with_its_cause_and_a_rerun_goes_on(command):
    solver = """if int(sys.argv[2]) >= 5 and not os.path.exists("../../mended"):
    sys.exit("no licence")
print("f =", sys.argv[1])"""
    write_study(solver, arguments='"{x}", "{trial_id}"', budget=30)
    Path("s.toml").write_text("method = 'dycors'\n" + Path("s.toml").read_text())
    shown = command("run", "s.toml", code=2)
    assert "| no licence" in shown and "the set-up seems broken" in shown.splitlines()[-1]
    assert mfbo.Study.load("s.db").cost == 5 and len(mfbo.Study.load("s.db").trials) <= 15
    Path("mended").touch()
    Path("s.toml").write_text(Path("s.toml").read_text().replace("budget = 30", "budget = 7"))
    assert "7 done" in command("run", "s.toml")


@pytest.mark.parametrize("name", ["stress", "peak von Mises stress"])
def test_a_new_constraint_judges_old_runs_by_what_the_solver_printed(command, name):
    solver = f"x = float(sys.argv[1]); print('f =', x); print('{name} =', 1 - x)"
    write_study(solver, "start = [{ x = 0.2 }, { x = 0.7 }]", budget=2)
    command("run", "s.toml")
    if name == "stress":  # it was kept, so no log is needed. The other is read from the logs
        shutil.rmtree("s.db.trials")
    with Path("s.toml").open("a") as file:
        file.write(f'[constraints]\n"{name}" = "<= 0.5"\n')
    assert "The best f is 0.7" in command("run", "s.toml")
    command("export", "s.db", "-o", "all.csv")
    assert "0.7" in command("run", "s.toml", "--results", "all.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_stray_byte_in_a_log_spoils_no_name(command, encoding):
    name = "\u03c3" if encoding == "utf-8" else "f"
    log = b"20 \xb0C\n" * (encoding == "utf-8") + f"{name} = 3.5\n".encode(encoding)
    write_study(f"sys.stdout.buffer.write({log!r})", budget=1)
    Path("s.toml").write_text(Path("s.toml").read_text().replace('"f"', f'"{name}"'), "utf-8")
    assert f"{name} = 3.5" in command("run", "s.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252", "shift_jis"])
def test_a_template_keeps_its_bytes(command, encoding):
    text = "20 \xb0C \xb1 1\r\nx = {x}\n"
    Path("in.template").write_bytes(text.encode(encoding))
    extra = 'start = { x = 0.5 }\ntemplates = { "job.in" = "in.template" }'
    write_study("print(1)", extra, budget=1)
    command("run", "s.toml")
    assert Path("s.db.trials/0/job.in").read_bytes() == text.format(x=0.5).encode(encoding)


@pytest.mark.parametrize(
    "reason", ["50%\r=1+1", 'a "b"\n1,2,3,4,5', "x" * 200_000], ids=["return", "table", "long"]
)
def test_any_reason_of_a_failure_stays_one_cell_of_the_export(command, reason):
    study = mfbo.Study({"x": (0, 1)}, storage="s.db", start={"x": 0.5})
    study.fail(study.ask()[0], reason)
    command("export", "s.db", "-o", "all.csv")
    assert [t.error for t in mfbo.Study({"x": (0, 1)}).add_results("all.csv")] == [reason]


def test_retract_takes_back_results_and_none_if_an_id_is_unknown(command):
    study = mfbo.Study({"x": (0, 1)}, storage="s.db")
    for x in (0.1, 0.2, 0.3):
        study.add({"x": x}, x)
    assert "no trial 9" in command("retract", "s.db", 0, 9, code=2) and study.best.id == 0
    command("retract", "s.db", 0, 1)
    assert study.best.id == 2


BOWLS = """x = float(sys.argv[1])
print("f =", (x - 0.2) ** 2)
print("lift =", -((x - 0.8) ** 2))"""


def test_a_second_objective_is_added_to_a_stored_study_and_its_front_is_listed(command):
    write_study(BOWLS, budget=4)
    command("run", "s.toml")
    write_study(BOWLS, 'maximize = ["lift"]', budget=9)
    shown, study = command("run", "s.toml"), mfbo.Study.load("s.db")
    assert len(study.front) >= 5 and all("lift" in trial.outputs for trial in study.trials)
    listed = command("status", "s.toml").partition("The front:\n")[2].partition("Runs")[0]
    header, *rows = map(str.split, listed.splitlines())
    assert header == ["trial", "f", "lift", "x"] and listed in shown
    assert [int(row[0]) for row in rows] == [trial.id for trial in study.front]
    command("export", "s.toml", "-o", "runs.csv")
    marks = [
        row["trial_front"] for row in csv.DictReader(Path("runs.csv").read_text().splitlines())
    ]
    assert marks == [str(trial in study.front) for trial in study.trials]
    assert command("suggest", "s.toml", "--results", "runs.csv").startswith("x,f,lift\n")


def test_a_solver_is_given_its_place_on_a_range(command):
    solver = 'print("f =", (float(sys.argv[1]) - 0.3) ** 2 + 1 / int(sys.argv[2]))'
    dial = "fidelities = { range = [4, 64], integer = true, log = true, cost = [1, 16] }"
    write_study(solver, dial, budget=50)
    assert "gives the solver its {fidelity}" in command("run", "s.toml", code=2)
    write_study(solver, dial, '"{x}", "{fidelity}"', budget=50)
    shown = command("run", "s.toml")
    assert "Runs at 4: " in shown and "Runs between 4 and 64: " in shown
    for trial in mfbo.Study.load("s.db").trials:
        assert trial.value == pytest.approx((trial.x["x"] - 0.3) ** 2 + 1 / trial.fidelity)


def test_the_device_comes_from_the_study_file_unless_the_flag_names_another(command):
    write_study(BOWLS, 'device = "cuda:99"')
    for name in ("run", "suggest"):
        assert "device='cuda:99' cannot be used" in command(name, "s.toml", code=2)
        assert not Path("s.db").exists()
    command("run", "s.toml", "--device", "cpu")
    command("status", "s.toml")  # which fits nothing
    assert "device='cuda:99' cannot be used" in command("report", "s.toml", code=2)
    assert "device='nowhere'" in command("report", "s.db", "--device", "nowhere", code=2)


def test_a_fidelity_may_still_be_called_device(command):
    write_study(BOWLS, "[fidelities]\nsimulation = 1\ndevice = 4")
    assert command("suggest", "s.toml").splitlines()[1].endswith("device,")
