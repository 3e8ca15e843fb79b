import math

import pytest

from mfbo.cli.solver_output import parse_outputs


@pytest.mark.parametrize(
    ("text", "mass"),
    [
        ("iteration 1\n42\n  1.5e3\ndone in 3 s\n", 1500),
        ("step 1: mass = 9\nmass = 1.5D+03\n", 1500),
        ("MASS=  .15-100 kg\r\n", 0.15e-100),
        ('log {"mass": -2.5, "stress": 3} end', -2.5),
        ('{\n  "mass": 7\n}\n12\n', 7),
        ("mass = 4\ntotal mass = 9\nmass_error = 1\n", 4),
        ("\x1b[32mmass\x1b[0m: 6.\nmass: converged", 6),
        ("stress = 3, mass = 2", 2),
    ],
)
def test_the_result_is_found_amid_chatter(text, mass):
    assert parse_outputs(text, ["mass"])["mass"] == mass


@pytest.mark.parametrize("word", ["*****", "1,5", "1.2.3"])
def test_what_is_no_number_is_not_read_as_one(word):
    with pytest.raises(ValueError, match="not a number"):
        parse_outputs(f"mass = {word}", ["mass"])


def test_nan_is_kept_and_silence_gives_nothing():
    assert math.isnan(parse_outputs("mass = NaN", ["mass"])["mass"])
    assert parse_outputs("finished 3 steps", ["mass"]) == {}
