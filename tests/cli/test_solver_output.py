"""The grammar of `docs/reference/solver-output.md`: the right value, or an error with the line."""

import cProfile
import json
import math
import pstats
import re
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mfbo.cli.solver_output import parse_outputs


@pytest.mark.parametrize(
    ("text", "mass"),
    [
        ("iteration 1\n42\n  1.5e3\ndone in 3 s\n", 1500),
        ("Result:\n1.5\n12:30:01\n100%\n0 failed", 1.5),
        ("step 1: mass = 9\nmass = 1.5D+03\n", 1500),
        ("MASS=  .15-100 kg\r\n", 0.15e-100),
        ('log {"mass": -2.5, "stress": 3} end', -2.5),
        ('{\n  "mass": 7\n}\n12\n', 7),
        ("mass = 4\ntotal mass = 9\nmass_error = 1\nwing/mass = 2\n", 4),
        ("\x1b[32mmass\x1b[0m: 6.\nmass: converged in 12 steps", 6),
        ("stress = 3, mass = 2", 2),
        ("mass = 0.9\rmass = 0.1", 0.1),
        ("mass = 0.0\nmass: 0.31", 0.31),
        ("mass = 1.5 kg", 1.5),
        ("mass = 1.5kg", 1.5),
        ("mass = 1.5 +/- 0.1", 1.5),
        ("mass = 1.23456\nFinal mass = 1.235", 1.23456),
        ("8/8 [====] - 2s 3ms/step - loss: 0.4 - mass: 0.3 - 2s/epoch", 0.3),
        ("{'epoch': 3, 'mass': np.float64(0.3), 'history': [{'mass': 9}]}", 0.3),
        ("mass = tensor(0.25, grad_fn=<MeanBackward0>)", 0.25),
        ("tensor(0.25)", 0.25),
        ("mass =\n\n    2.5000\n", 2.5),
        ("config: {'mesh': 3, ...\nmass = 2", 2),
        ("ERROR: no licence, retrying\nmass = 2\nError: 1e-5\nERROR norm = 3", 2),
        ('{"mass": 1, "note": "was, mass = 3"}', 1),
    ],
)
def test_the_result_is_found_amid_chatter(text, mass):
    assert parse_outputs(text, ["mass"])["mass"] == mass


@pytest.mark.parametrize(
    ("before", "line"),
    [
        *(("", f"f = {word}") for word in ["*****", "1,5", "1.2.3", "-1.#IND00", "1.#INF00"]),
        *(("", f"f = {word}") for word in ["3.2k", "20meg", "12 500.0", "1'500.25", "4k7"]),
        ("f = 1\n", "f: *****"),
        ("f = 1\n", "f: failed"),
        ("f = 9.0\n", "Final f = 1.5"),
        ("f = 9.0\n", "f (kg) = 1.5"),
        ("f = 9.0\n", "F = 1.5"),
        ("f = 9.0\n", '{"result": {"f": 1.5}}'),
        ("f = 9.0\n", "{'result': {'f': 1.5}}"),
        ("f = 0.9\n", "*ERROR in e_c3d: nonpositive jacobian"),
        ("Nodes:\n4096\n", "*ERROR: singular"),
        ("Nodes:\n", "4096"),
        ("4096\n", "The solution diverged."),
        ("0.9\n", "-1.#IND00"),
        ("4096\n", "Final f = 1.5"),
        ("", '[{"f": 1}, {"f": 2}]'),
        ("", '{"f": 1, "history": [{"f": 2}'),
    ],
)
def test_a_value_in_doubt_is_an_error_that_quotes_the_line(before, line):
    with pytest.raises(ValueError, match=re.escape(repr(line))):
        parse_outputs(before + line, ["f"])


def test_nan_is_kept_and_silence_gives_nothing():
    assert math.isnan(parse_outputs("mass = NaN", ["mass"])["mass"])
    assert parse_outputs("finished 3 steps", ["mass"]) == {}
    assert parse_outputs('{"mass": 1, "stress": null}', ["mass", "stress"]) == {"mass": 1}


def test_one_needed_name_may_end_in_another():
    needed = ["stress", "hoop stress", "v(out)"]
    outputs = parse_outputs("stress = 1\nhoop stress = 2\nv(out) = 3", needed)
    assert outputs == dict(zip(needed, [1, 2, 3], strict=True))


def test_other_outputs_are_kept_unless_they_are_in_doubt():
    text = 'stress = 9\nf = 1, max stress: 4\nstress = 3 MPa\ngain = 2k\n{"mesh": "fine"}'
    others = {"max stress": 4, "stress": 3, "stress (unit)": "MPa", "mesh": "fine"}
    assert parse_outputs(text, ["f"]) == {"f": 1, **others}


@pytest.mark.parametrize("dump", [json.dumps, lambda o: json.dumps(o, indent=1), repr])
def test_a_large_object_gives_its_own_value_and_none_from_its_history(dump):
    text = dump({"f": 0.5, "history": [{"f": 9.0 + k} for k in range(10_000)]})
    assert len(text) > 100_000 and parse_outputs(text, ["f"])["f"] == 0.5


@pytest.mark.timeout(60)  # in quadratic time, one of these would take hours
@pytest.mark.parametrize("unit", [" ", "\t\n", "\xa0", "1", "*", "a.", "{ ", "[", "ERROR ", "\\"])
def test_a_line_of_a_million_alike_characters_is_read_past(unit):
    assert parse_outputs(f"x{unit * 1_000_000}x\nf = 1", ["f"])["f"] == 1


@pytest.mark.parametrize("unit", ["f: ", "f 1\n", '{"', '{"f": 1},', "a = 1 ", "F = 1\n"])
def test_ten_times_the_text_takes_ten_times_the_calls(unit):
    def calls(repeats):
        with cProfile.Profile() as profile, suppress(ValueError):
            parse_outputs(unit * repeats, ["f"])
        return pstats.Stats(profile).total_calls

    assert calls(3000) < 12 * calls(300)


values = st.floats(-1e200, 1e200).filter(lambda value: value == 0 or abs(value) > 1e-200)
SPELLINGS = [repr, "{:.17e}".format, "{:+.17g}".format, lambda v: f"{v:.17E}".replace("E", "D")]
KNOWN_FORMS = [
    *("loss = {}", "loss={}", "LOSS: {}", "  loss :\t{} kg", "[12:30:01] loss = {}."),
    *("step 3, loss = {}, rate = 0.1", "5/5 - 1s - loss: {} - acc: 0.5", "loss = 9\rloss = {}"),
    *("loss = tensor({})", "loss: array([{}])", "{{'epoch': 2, 'loss': {}}}", "loss = {} ± 0.1"),
    '{{"history": [{{"loss": 9}}], "loss": "{}"}}',
]
WORDS = "solver step 12 3.5e-2 residual loss_scale rate time s ok mesh é L2 warning converged"
words = st.sampled_from([*WORDS.split(), *"-*=:,|()[]{}'\"%\t\ufffd", "\x1b[0m"])
chatter = st.lists(st.lists(words, max_size=8).map(" ".join), max_size=6)


def amid(above, line, below, ending):
    return ending.join([*(f"> {a}" for a in above), "ok", line, "ok", *(f"> {b}" for b in below)])


@settings(max_examples=500)
@given(
    values,
    st.sampled_from(SPELLINGS),
    st.sampled_from(KNOWN_FORMS),
    chatter,
    chatter,
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_value_in_a_known_form_is_read_back(value, spell, form, above, below, ending):
    text = amid(above, form.format(spell(value)), below, ending)
    assert parse_outputs(text, ["loss"])["loss"] == value


def grouped(separator, point="."):
    return lambda v: f"{v:,.2f}".translate({ord(","): separator, ord("."): point})


OTHER_SPELLINGS = [
    *(grouped(separator) for separator in ",' _\xa0\u202f\u2019"),
    *(grouped(separator, ",") for separator in ["", ".", " "]),
    *(lambda v, s=s: f"{v / 1e3!r}{s}" for s in ["k", "K", " k", "kOhm", " thousand", " E+03"]),
    *(lambda v, s=s: f"{v / 1e6!r}{s}" for s in ["meg", "M", " Meg", "x10^6", " x 10^6", "*10**6"]),
    *(
        lambda v, s=s: f"{v * 1e3!r}{s}"
        for s in ["m", "mV", " mV", " (mV)", "/1000", " / 1000", "\xb710\u207b\xb3"]
    ),
    *(lambda v, s=s: s.format(v) for s in ["9 -> {}", "9 - 9 + {}", "(9+{}j)", "[9, {}]", "9 {}"]),
    float.hex,
    lambda v: f"({-v})",
    lambda v: f"{-v}-",
    lambda v: f"\u2013{-v}",
    repr,
]
OTHER_FORMS = ["loss = {}", "loss: {}", "Final loss = {}", "loss (final): {}", "loss -> {}"]
OTHER_FORMS += ["loss is {}", "loss := {}", "Result(loss={})", "{{'loss': '{}'}}", "Loss = {}"]


@settings(max_examples=1500)
@given(
    st.integers(100_000, 10**9).map(lambda cents: cents / 100),
    st.sampled_from(OTHER_SPELLINGS),
    st.sampled_from(OTHER_FORMS),
    st.sampled_from(["", "loss = 9\n", "9\n"]),
    chatter,
    chatter,
)
def test_no_other_form_gives_a_different_number(value, spell, form, earlier, above, below):
    with suppress(ValueError):
        text = earlier + amid(above, form.format(spell(value)), below, "\n")
        outputs = parse_outputs(text, ["loss"], {"loss": "V"})
        assert outputs.get("loss", value) == pytest.approx(value)
