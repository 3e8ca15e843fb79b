"""A unit that a solver prints is converted, or the run fails."""

import re
import subprocess
import sys

import pytest

import mfbo
from mfbo.cli.solver_output import parse_outputs
from tests.support.shell import write_study


def test_a_stress_in_gigapascals_breaks_a_limit_in_megapascals(command):
    solver = """x = float(sys.argv[1])
print("f =", x)
print("stress = 1.2 GPa" if x < 0.5 else "stress = 200 MPa")"""
    extra = """start = [{ x = 0.1 }, { x = 0.9 }]
constraints = { stress = "<= 250" }\nunits = { stress = "MPa" }"""
    write_study(solver, extra, budget=2)
    command("run", "s.toml")
    study = mfbo.Study.load("s.db")
    assert [trial.outputs["stress"] for trial in study.trials] == [1200, 200]
    assert study.best.x == {"x": 0.9}


@pytest.mark.parametrize(
    "text",
    [
        *("f = 1200", "f = 1200 MPa", "f = 1.2 GPa", "f: 1.2GPa.", "f = 1.2\t\tGPa"),
        *("f = 1.2 (GPa)", "f = 1.2 [GPa]", "f = 1.2[GPa]", "f = 1.2 (in GPa)"),
        *("f [GPa] = 1.2", "f (GPa): 1.2", "f[GPa] = 1.2 GPa", "f = 9\nf (GPa) = 1.2"),
        *("f = 1.2 ± 0.1 GPa", "f = 1.2 +/- 0.1 GPa", "f = 1.2 GPa ± 3 MPa"),
        *("f = 1200 N/mm^2", "f = 1.2 kN/mm2", "f = 1.2 kN / mm²", "f = 1.2 kN mm^-2"),
        *("f = 1.2 gigapascals", "f = 1.2 GPa von Mises", "f = 1.2 GPa at node 7"),
        *("f = 1.2 GPa in 12 steps", "f = 1.2 GPa, 12 s elapsed", "f = 1.2 GPa (limit 250)"),
        *("f = 1200 converged", "f = 1200 at node 7", "f = 1200 in 3 s", "f = 1200 (node 7)"),
        *("f = 1200 t = 3", "f = 1200 mass: 3", "f = 1200 m [kg] = 3", "f = 1200 [-]"),
        *("f = 1200 MPa\nFinal f = 1.2 GPa", "1.2GPa", "f (GPa)\n1.2", "Result [GPa]:\n1.2"),
        *('{"f": "1.2 GPa"}', "{'f': '1.2 GPa'}", '{"f [GPa]": 1.2}', '{"f": 1.2, "unit": "GPa"}'),
        *('{"f": 1.2, "g": 1, "f_unit": "GPa"}', '{"f": 1.2, "g": 1, "units": {"f": "GPa"}}'),
    ],
)
def test_a_value_is_converted_to_its_declared_unit(text):
    outputs = parse_outputs(text, ["f"], {"f": "MPa"})
    assert outputs["f"] == 1200 and "f (unit)" not in outputs


@pytest.mark.parametrize(
    ("line", "declared"),
    [
        *((f"f = 1.2{rest}", "MPa") for rest in [" kg", " GPA", " barg", " (GPA)", " MPa/s", "%"]),
        *((f"f = 1.2{rest}", "m") for rest in [" m s^-1", " m / s", "k", " k", " in total"]),
        ("f = 5m", "mm"),
        ("f = 20 °C", "K"),
        ("f = 3 kUSD", "USD"),
        ("f = 3 N m", "N"),
        ("f [kg] = 1.2", "MPa"),
        ("f [GPa] = 1.2 MPa", "MPa"),
        ('{"f": "1.2 kg"}', "MPa"),
        ("1.2 GPa", "MPa"),
    ],
)
def test_a_value_that_cannot_be_converted_fails_with_its_line(line, declared):
    with pytest.raises(ValueError, match=re.escape(repr(line))):
        parse_outputs(f"9\n{line}", ["f"], {"f": declared})


@pytest.mark.parametrize("declared", ["", "s"])
@pytest.mark.parametrize(
    "line",
    [
        *(f"f = 1{rest}" for rest in [" min 30 s", "min 30s", "h30min", " min, 30 s", ":30"]),
        *(f"f = 1{rest}" for rest in [" min and 30 s", " day, 2:03:04", " s -> 2 s", " ft 3 in"]),
        *(f"f = 1 ({word})" for word in ["x1000", "10^3 s", "in thousands", "log10", "std"]),
        *(f"f ({word}) = 1" for word in ["x1000", "log10", "std", "predicted"]),
        *("f [std] = 1", "f = 1 s (x1000)", '{"f (std)": 1}'),
    ],
)
def test_a_value_in_parts_or_with_brackets_that_are_no_unit_is_refused(line, declared):
    with pytest.raises(ValueError, match=re.escape(repr(line))):
        parse_outputs(f"f = 9\n{line}", ["f"], {"f": declared})


def test_a_lone_number_under_brackets_that_are_no_unit_is_refused():
    with pytest.raises(ValueError, match="belongs to 'f \\(std\\)'"):
        parse_outputs("f (std)\n0.1", ["f"])


@pytest.mark.parametrize("unit", ["USD", "k€", "a.u.", "1/s", "kg CO2", "dB(A)", "K", "°C", "%"])
def test_the_declared_text_is_a_unit_whether_pint_knows_it_or_not(unit):
    for text in (f"f = 3 {unit}", f"f = 3 [{unit}]", f"f [{unit}] = 3", f"f = 3 {unit}, g = 1"):
        assert parse_outputs(text, ["f"], {"f": unit})["f"] == 3


def test_a_declared_unit_is_known_in_a_log_from_a_windows_code_page():
    text = "f = 3 µm".encode("cp1252").decode(errors="replace")
    assert parse_outputs(text, ["f"], {"f": "µm"}) == {"f": 3}


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        *((f"f = 3{rest}", "GPa") for rest in [" GPa", "GPa", " (GPa)", " GPa converged"]),
        *((text, "GPa") for text in ["f [GPa] = 3", '{"f": "3 GPa"}', "f = 3 ± 1 GPa"]),
        *((f"f = 3 {unit}", unit) for unit in ["N m", "seconds", "GPA", "USD", "in", "W/(m K)"]),
        *((f"f = 3 {words}", None) for words in ["converged", "stalled", "in 12 s", "lr 0.1"]),
        *((f"f = 3 {words}", None) for words in ["t = 4", "(best so far)", "at step 2"]),
    ],
)
def test_without_a_declared_unit_the_printed_one_comes_with_the_number(text, unit):
    outputs = parse_outputs(text, ["f"])
    assert (outputs["f"], outputs.get("f (unit)")) == (3, unit)


def test_an_output_that_is_not_needed_yet_is_converted_or_keeps_its_unit():
    text = "f = 1\na = 2 GPa\nb = 2 GPa\nc = 2 kg"
    outputs = parse_outputs(text, ["f"], {"a": "MPa", "c": "MPa"})
    assert outputs == {"f": 1, "a": 2000, "b": 2, "b (unit)": "GPa"}


def test_a_log_that_needs_no_conversion_is_read_without_pint():
    script = """import sys
from mfbo.cli.solver_output import parse_outputs
text = "time: 12ms\\ntook = 3 seconds\\nf = 1 kg\\ng = 2 MPa\\nh = 3 converged"
outputs = parse_outputs(text, ["f", "g", "h"], {"f": "kg", "h": "mm"})
assert [outputs[name] for name in "fgh"] == [1, 2, 3] and "pint" not in sys.modules"""
    subprocess.run([sys.executable, "-c", script], check=True)
