"""Whole studies with tolerances, on problems whose answers have closed forms."""

import math
import re
from html import unescape

import pytest
from scipy.stats import norm

import mfbo
from mfbo.cli.main import main
from mfbo.report import write_report
from tests.support.seeds import SHIFT

pytestmark = pytest.mark.filterwarnings("error::mfbo.FallbackWarning")
BAR = {"t": mfbo.Real(1, 5, scatter=0.05), "load": mfbo.Normal(500, 50)}
LIMIT = {"objective": "mass", "constraints": {"stress": "<= 250"}, "seed": SHIFT}
QUIET = {"progress": False}
LEVELS = {"coarse": 1, "fine": 10}


def bar(x, fidelity="fine"):
    stress = x["load"] / x["t"]
    if fidelity != "fine":
        stress = 0.9 * stress + 10 * math.sin(x["t"])
    return {"mass": x["t"], "stress": stress}


def holds(t, load=500):
    """The bar holds while 250 t - load >= 0, which is normal."""
    return norm.cdf((250 * t - load) / math.hypot(250 * 0.05, 50))


def needed(reliability, load=500):
    return (load + norm.ppf(reliability) * math.hypot(250 * 0.05, 50)) / 250


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    storage = tmp_path_factory.mktemp("bar") / "bar.db"
    options = {"fidelities": LEVELS, "budget": 110, "reliability": 0.999, "storage": storage}
    return mfbo.minimize(bar, BAR, **LIMIT, **options, **QUIET), storage


def test_the_design_is_the_lightest_that_is_reliable_enough(stored):
    result, _ = stored
    value, low, high = result.reliability["stress"]
    assert result.feasible and list(result.x) == ["t"] and 0.999 <= low <= value <= high
    assert result.x["t"] == pytest.approx(needed(0.999), rel=0.01)
    assert 1 - value == pytest.approx(1 - holds(result.x["t"]), rel=0.25)
    assert result.value == pytest.approx(result.x["t"], rel=1e-3)
    assert result.outputs["stress"] == pytest.approx(250, rel=0.01)
    assert result.study.best.x == result.x and result.trial is None


def test_top_runs_on_the_answers_own_parts_confirm_its_limit_and_end_the_study(stored):
    result = stored[0]
    own = [t for t in result.trials if t.fidelity == "fine" and abs(t.x["t"] - result.x["t"]) < 0.3]
    assert own[-1] == result.trials[-1]
    assert any(t.outputs["stress"] == pytest.approx(250, rel=0.05) for t in own)


def test_the_nominal_optimum_has_a_yield_of_one_half(stored):
    assert stored[0].study.reliability({"t": 2.0}).joint.value == pytest.approx(0.5, abs=0.05)


def test_a_stored_study_gives_the_same_answer_from_a_shell(stored, capsys):
    result, storage = stored
    assert main(["status", str(storage)]) == 0
    printed = capsys.readouterr().out
    assert result.message in printed and re.search(r"stress <= 250 +99.9% +99.9", printed)


def test_the_report_names_the_driver_and_the_price(stored, tmp_path):
    write_report(stored[0], tmp_path / "report.html")
    page = unescape((tmp_path / "report.html").read_text("utf-8"))
    assert "Most of all, load for stress." in page and "share of parts against stress" in page
    share = float(re.search(r"<td>load</td><td>(\d+)%", page)[1])
    assert share == pytest.approx(100 * 50**2 / (50**2 + 12.5**2), abs=3)
    price = float(re.search(r'verdict">([\d.]+) in mass', page)[1])
    assert price == pytest.approx(needed(0.999) - 2, abs=0.06)


def test_too_small_a_budget_claims_nothing():
    result = mfbo.minimize(bar, BAR, **LIMIT, fidelities=LEVELS, budget=29, **QUIET)
    assert not result.feasible and result.study.best is None and not result.front
    assert result.message.startswith("No design is known to be reliable enough")


def test_a_reliability_that_no_design_has_is_not_claimed():
    space = BAR | {"t": mfbo.Real(1, 2.2, scatter=0.05)}
    result = mfbo.minimize(bar, space, **LIMIT, budget=12, **QUIET)
    assert not result.feasible and "too tight" in result.message
    assert result.reliability["stress"].value == pytest.approx(holds(2.2), abs=0.03)


def test_rare_failures_on_a_range_of_fidelities():
    def simulate(x, fidelity):
        return {"mass": x["t"], "stress": x["load"] / x["t"] * (1 - 0.1 * (1 - fidelity) ** 2)}

    options = {"fidelities": mfbo.FidelityRange(0, 1, cost=(1, 20)), "reliability": 1 - 1e-6}
    result = mfbo.minimize(simulate, BAR, **LIMIT, **options, budget=220, **QUIET)
    assert result.feasible and result.x["t"] == pytest.approx(needed(1 - 1e-6), rel=0.02)


def lopsided(x):
    return math.exp(3 * x["a"]) - 3 * x["a"]


@pytest.mark.parametrize(
    ("risk", "scatter", "best"),
    [
        ("mean", 0.3, -3 * 0.3**2 / 2),
        ("worst", mfbo.Uniform(-0.5, 0.5), math.log(1.5 / math.sinh(1.5)) / 3),
    ],
)
def test_a_risk_moves_the_design_away_from_the_steep_side(risk, scatter, best):
    space = {"a": mfbo.Real(-1, 0.4, scatter=scatter)}
    result = mfbo.minimize(lopsided, space, risk=risk, budget=14, seed=SHIFT, **QUIET)
    assert result.feasible and result.x["a"] == pytest.approx(best, abs=0.03)


def test_a_quantile_of_what_is_maximized_is_its_low_end():
    space = {"a": (0, 1), "z": mfbo.Normal(0, 1)}
    options = {"risk": 0.95, "budget": 16, "seed": SHIFT}
    result = mfbo.maximize(lambda x: 2 * x["a"] + x["a"] ** 2 * x["z"], space, **options, **QUIET)
    assert result.value == pytest.approx(1 / norm.ppf(0.95), abs=0.03)


def test_the_worst_case_decides_and_not_every_case_is_run_alike():
    def simulate(x):
        assert x["temp"] in (-40, 27, 125) and x["mount"] in ("stiff", "soft")
        load = 400 + 0.8 * x["temp"] + 50 * (x["mount"] == "soft")
        return {"mass": x["t"], "stress": load / x["t"]}

    space = {
        "t": (1, 5),
        "temp": mfbo.Cases([27, -40, 125]),
        "mount": mfbo.Cases(["stiff", "soft"]),
    }
    result = mfbo.minimize(simulate, space, **LIMIT, budget=16, **QUIET)
    assert result.feasible and 2.2 <= result.x["t"] <= 2.25
    worst = [t for t in result.trials if (t.x["temp"], t.x["mount"]) == (125, "soft")]
    assert len(worst) >= 4


def test_integers_choices_and_a_rule_on_a_scattered_variable():
    def simulate(x):
        strength = x["n"] * x["t"] * (1.2 if x["alloy"] == "hard" else 1)
        return {"stress": x["load"] / strength}

    space = BAR | {"n": mfbo.Integer(1, 4), "alloy": mfbo.Choice(["soft", "hard"])}
    space["t"] = mfbo.Real(0.5, 3, scatter=0.02)
    options = {"rules": ["t <= 0.7 * n"], "derived": {"mass": "n * t + 0.2 * n"}, "budget": 24}
    result = mfbo.minimize(simulate, space, **LIMIT, **options, **QUIET)
    assert result.feasible and (result.x["n"], result.x["alloy"]) == (2, "hard")
    best = (500 + norm.ppf(0.99) * math.hypot(600 * 0.02, 50)) / 600
    assert result.x["t"] == pytest.approx(best, rel=0.03)


@pytest.mark.parametrize("seed", range(SHIFT, SHIFT + 3))
def test_a_design_is_chosen_just_clear_of_where_its_parts_cannot_be_solved(seed):
    def simulate(x):
        if x["t"] < 3:
            raise RuntimeError("the mesh is tangled")
        return bar(x)

    result = mfbo.minimize(simulate, BAR, **LIMIT | {"seed": seed}, budget=30, **QUIET)
    # The edge is known only to lie between a run that failed and one that worked.
    edge = max(trial.x["t"] for trial in result.trials if trial.state == "failed")
    assert result.feasible and edge + 0.05 * 2 < result.x["t"] < 3.8


def test_runs_asked_together_differ_and_reach_the_answer():
    study = mfbo.Study(BAR, **LIMIT, fidelities=LEVELS, budget=130)
    while trials := study.ask(4):
        assert len({(*trial.x.values(), trial.fidelity) for trial in trials}) == len(trials)
        for trial in reversed(trials):
            study.tell(trial, bar(trial.x, trial.fidelity))
    assert study.best.x["t"] == pytest.approx(needed(0.99), rel=0.015)


def test_a_resumed_study_makes_the_runs_of_an_unbroken_one(tmp_path):
    options = {**LIMIT, **QUIET, "budget": 8}
    whole = mfbo.minimize(bar, BAR, **options)
    mfbo.minimize(bar, BAR, storage=tmp_path / "s.db", callback=lambda _, t: t.id == 5, **options)
    resumed = mfbo.minimize(bar, BAR, storage=tmp_path / "s.db", **options)
    assert [t.x for t in resumed.trials] == [t.x for t in whole.trials] and resumed.x == whole.x


def test_tolerances_can_be_added_to_a_study_that_had_none(tmp_path):
    options = {**LIMIT, "storage": tmp_path / "s.db"}
    nominal = mfbo.minimize(bar, {"t": (1, 5), "load": 500}, budget=10, **options, **QUIET)
    study = mfbo.Study({"t": BAR["t"], "load": 500}, **options)
    assert study.reliability({"t": 2.05})["stress"].value == pytest.approx(norm.cdf(1), abs=0.03)

    # No run has had another load, so its effect is not known until more are made.
    _, low, high = mfbo.Study(BAR, **options).reliability({"t": 2.3})["stress"]
    assert low < holds(2.3) < high
    result = mfbo.minimize(bar, BAR, budget=20, **options, **QUIET)
    assert result.trials[:10] == nominal.trials
    assert result.x["t"] == pytest.approx(needed(0.99), rel=0.02)


def test_every_design_of_a_front_is_reliable_enough(tmp_path):
    def simulate(x):
        return bar(x) | {"sag": 1 / x["t"]}

    options = LIMIT | {"objective": ["mass", "sag"], "budget": 16}
    result = mfbo.minimize(simulate, BAR, **options, **QUIET)
    sizes = [design.x["t"] for design in result.front]
    assert len(sizes) >= 5 and sizes == sorted(sizes)
    assert sizes[0] == pytest.approx(needed(0.99), rel=0.03) and sizes[-1] > 4.6
    assert all(design.reliability["stress"].low >= 0.99 for design in result.front)
    assert not result.to_dataframe()["trial_front"].any()
    write_report(result, tmp_path / "report.html")
    assert f"The front has {len(sizes)}." in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("end", [{"min_gain": 0.05}, {"target": 2.6}], ids=str)
def test_a_study_ends_early_only_with_a_confirmed_design(end):
    result = mfbo.minimize(bar, BAR, **LIMIT, budget=40, **end, **QUIET)
    assert result.feasible and result.cost < 25 and holds(result.x["t"]) > 0.988
    assert result.value < needed(0.99) + 0.13
