"""Units are converted by a factor, or refused."""

import pytest

import mfbo
from mfbo.spec.units import convert, is_unit, same_unit


@pytest.mark.parametrize(
    ("value", "unit", "to", "expected"),
    [
        (1.2, "GPa", "MPa", 1200),
        (0.25, "GPa", "N/mm2", 250),
        (2, "in", "mm", 50.8),
        (3, "cm²", "mm^2", 300),
        (90, "s", "min", 1.5),
        (1, "g/cm3", "kg/m**3", 1000),
        (2, "1/ms", "Hz", 2000),
        (7, "widgets", "widgets", 7),
        (20, "°C", "degC", 20),
    ],
)
def test_a_value_is_converted_to_its_last_digit(value, unit, to, expected):
    assert convert(value, unit, to) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("unit", "to"),
    [("kg", "MPa"), ("rpm", "Hz"), ("Hz", "rad/s"), ("°C", "K"), ("dB", "%"), ("W", "dBm")],
)
def test_units_that_differ_by_more_than_a_factor_are_refused(unit, to):
    with pytest.raises(ValueError, match=to):
        convert(1.0, unit, to)
    assert not same_unit(unit, to)


@pytest.mark.parametrize("text", ["std", "x1000", "log10", "1000", "", "m**9**9**9", "(m^9)^9"])
def test_other_texts_are_no_units(text):
    assert not is_unit(text)


def stored(tmp_path, t="mm", **units):
    space = {"t": mfbo.Real(1, 5, unit=t)}
    options = {"objective": "mass", "constraints": {"stress": "<= 250"}, "units": units}
    return mfbo.Study(space, storage=tmp_path / "s.db", **options)


@pytest.mark.parametrize("change", [{"t": "cm"}, {"stress": "GPa"}])
def test_resuming_in_another_unit_is_refused(change, tmp_path):
    stored(tmp_path, stress="MPa").add({"t": 2}, {"mass": 3, "stress": 200})
    with pytest.raises(ValueError, match=r"in (mm|MPa), not in (cm|GPa)"):
        stored(tmp_path, **{"stress": "MPa", **change})
    assert stored(tmp_path, "millimeter", stress="N/mm^2", mass="kg").best.x == {"t": 2}


@pytest.mark.parametrize("order", [1, -1])
def test_runs_in_two_units_stop_the_study_until_one_is_named(order, tmp_path):
    study = stored(tmp_path)
    for t, stress, unit in [(1, 1.2, "GPa"), (3, 200, "MPa")][::order]:
        study.add({"t": t}, {"mass": t, "stress": stress, "stress (unit)": unit})
    assert study.best is None and "Which unit" in study.stop_reason
    with pytest.raises(ValueError, match="measure different things"):
        stored(tmp_path, stress="kg")
    study = stored(tmp_path, stress="MPa")
    assert sorted(trial.outputs["stress"] for trial in study.trials) == [200, 1200]
    assert study.best.x == {"t": 3} and study.stop_reason is None
