"""Units are converted by a factor, or refused."""

import pytest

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
