"""What a user may state about scatter and conditions, and what it means."""

import math

import numpy as np
import pytest
import scipy.stats as stats
import torch

import mfbo
from mfbo.cli.study_file import StudyFile
from mfbo.spec.distributions import as_distribution, from_plain, to_plain, values_at
from mfbo.spec.settings import Settings

SPREAD = math.log1p(0.04) ** 0.5


def known_study(space, formula, limit, **options):
    """Its outputs are formulas, so that the answer rests on the distributions alone."""
    study = mfbo.Study(
        {"a": (0, 1), **space},
        objective="cost",
        derived={"cost": "a", "y": formula},
        constraints={"y": limit},
        **options,
    )
    study.tell(study.ask()[0], {})
    return study


@pytest.mark.parametrize(
    ("condition", "bound", "rate"),
    [
        (mfbo.Normal(500, 100), 900, stats.norm.sf(4)),
        (mfbo.LogNormal(10, 2), 20, stats.norm.sf(math.log(2) / SPREAD + SPREAD / 2)),
        (mfbo.Gumbel(10, 2), 20, -math.expm1(-math.exp(-5 * math.pi / 6**0.5 - 0.5772157))),
        (mfbo.Weibull(3, 3), 20, math.exp(-20 / 3)),  # which is the exponential distribution
        (mfbo.Uniform(2, 6), 5.9, 0.025),
        (stats.gamma(2, scale=3), 30, 11 * math.exp(-10)),
    ],
    ids=["normal", "lognormal", "gumbel", "weibull", "uniform", "scipy"],
)
def test_a_condition_exceeds_a_bound_as_often_as_its_formula_says(condition, bound, rate, tmp_path):
    known_study({"load": condition}, "load", f"<= {bound}", storage=tmp_path / "s.db")
    value, low, high = mfbo.Study.load(tmp_path / "s.db").reliability({"a": 0.5})["y"]
    assert 1 - value == pytest.approx(rate, rel=0.03) and low <= value <= high


@pytest.mark.parametrize(
    ("variable", "rate"),
    [
        (mfbo.Real(1, 5, scatter=0.1), stats.norm.sf(2)),
        (mfbo.Real(1, 5, scatter="2%"), stats.norm.sf(2.5)),
        (mfbo.Real(1, 5, log=True, scatter="2 %"), stats.norm.sf(2.5)),
        (mfbo.Real(1, 5, step=0.5, scatter=mfbo.Uniform(-0.1, 0.3)), 0.25),
        (mfbo.Real(4, 4, scatter=0.1), stats.norm.sf(2)),
    ],
    ids=["deviation", "share", "log", "steps", "fixed"],
)
def test_a_scatter_is_added_to_the_nominal_value(variable, rate):
    found = known_study({"t": variable}, "t", "<= 4.2").reliability({"a": 0.5, "t": 4})
    assert 1 - found["y"].value == pytest.approx(rate, rel=0.03)


def test_a_part_must_keep_a_range_in_every_case():
    space = {"z": mfbo.Normal(0, 1), "shift": mfbo.Cases([0.5, -1, 0, 0.2, 0.1])}
    found = known_study(space, "z + shift", (-3, 3)).reliability({"a": 0.5})
    assert 1 - found["y"].value == pytest.approx(stats.norm.sf(2) + stats.norm.sf(2.5), rel=0.03)


def test_the_yield_is_that_of_all_limits_together():
    study = mfbo.Study(
        {"a": (0, 1), "p": mfbo.Normal(0, 1), "q": mfbo.Normal(0, 1)},
        objective="cost",
        derived={"cost": "a", "first": "p", "second": "q"},
        constraints={"first": "<= 1", "second": "<= 1.5"},
        correlations={("p", "q"): 0.7},
    )
    study.tell(study.ask()[0], {})
    expected = stats.multivariate_normal(cov=[[1, 0.7], [0.7, 1]]).cdf([1, 1.5])
    assert study.reliability({"a": 0}).joint.value == pytest.approx(expected, abs=0.003)


SCATTERED = {"t": mfbo.Real(1, 5, scatter=0.1), "load": mfbo.Normal(5, 1), "n": mfbo.Integer(1, 3)}
LIMITED = {"objective": "m", "constraints": {"s": "<= 1", "d": "<= 2"}}
THREE = {**SCATTERED, "heat": mfbo.Normal(0, 1)}
AT_ODDS = {("t", "load"): 0.9, ("t", "heat"): 0.9, ("load", "heat"): -0.9}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mfbo.Real(1, 5, scatter=-0.1), "not negative"),
        (lambda: mfbo.Real(1, 5, scatter="-2%"), "not negative"),
        (lambda: mfbo.Real(1, 5, scatter="0.1"), "such as '2%'"),
        (lambda: mfbo.Real(1, 5, scatter=mfbo.Cases([1])), "or a distribution"),
        (lambda: mfbo.Real(1, 5, scatter=torch.distributions.Poisson(1.0)), "scipy.stats"),
        (lambda: mfbo.Real(1, 5, scatter=torch.distributions.Normal(torch.ones(2), 1)), "batch"),
        (lambda: mfbo.Integer(1, 5, scatter=0.1), "step=1"),
        (lambda: mfbo.Normal(1, -1), "must be positive"),
        (lambda: mfbo.LogNormal(-1, 1), "must be positive"),
        (lambda: mfbo.Uniform(1, 1), "below its high"),
        (lambda: mfbo.Cases([]), "list of values"),
        (lambda: Settings({"t": (0, 1), "n": stats.poisson(3)}), "no continuous"),
        (lambda: Settings({"t": (0, 1), "n": stats.gamma(-1)}), "cannot have the parameters"),
        (lambda: Settings({"load": mfbo.Normal(5, 1)}), "only conditions"),
        (lambda: Settings({"t": mfbo.Real(1, 5, log=True, scatter=0.5)}), "as built it may be"),
        (lambda: Settings(SCATTERED, **LIMITED, reliability=1), "every part does"),
        (lambda: Settings(SCATTERED, **LIMITED, reliability=99.9), "such as 0.999"),
        (lambda: Settings(SCATTERED, **LIMITED, reliability=0.001), "keep the limit"),
        (lambda: Settings(SCATTERED, **LIMITED, reliability={"s": 0.9}), "no entry for 'd'"),
        (lambda: Settings(SCATTERED, **LIMITED, reliability={"x": 0.9}), "has no limit"),
        (lambda: Settings(SCATTERED, reliability=0.9), "there are none"),
        (lambda: Settings({"t": (0, 1)}, **LIMITED, reliability=0.9), "nothing is uncertain"),
        (lambda: Settings(SCATTERED, risk="worst"), "'t' can lie arbitrarily far"),
        (lambda: Settings(SCATTERED, risk=95), "between 0 and 1"),
        (lambda: Settings(SCATTERED, correlations={("t", "n"): 0.5}), "'n', which has no"),
        (lambda: Settings(SCATTERED, correlations={("t", "load"): 1}), "between -1 and 1"),
        (lambda: Settings(THREE, correlations=AT_ODDS), "contradict"),
        (lambda: Settings(SCATTERED, rules=["t <= load"]), "which scatters"),
        (lambda: Settings({**SCATTERED, "u": mfbo.Real(0, 1, when="t > 2")}), "which scatters"),
        (lambda: Settings(SCATTERED, fidelities=mfbo.Steps(9)), "cannot have Steps"),
        (lambda: Settings(SCATTERED, method="ego"), "cannot handle tolerances"),
        (lambda: mfbo.Study({"t": (0, 1)}).reliability({"t": 0}), "has no tolerances"),
        (lambda: mfbo.Study(SCATTERED).reliability({"t": 2, "n": 1}), "needs a finished run"),
        (lambda: mfbo.Study(SCATTERED).reliability({"t": 2, "n": 1, "load": 5}), "Leave it out"),
    ],
)
def test_what_has_no_meaning_is_refused_before_any_run(build, message):
    with pytest.raises(ValueError, match=message):
        build()


FILE = """
minimize = "m"
reliability = { s = 0.999, d = 0.9 }
risk = 0.95
correlations = [["t", "load", 0.5]]
[constraints]
s = "<= 1"
d = "<= 2"
[space]
t = { low = 1, high = 5, scatter = "2%" }
w = { low = 1, high = 5, scatter = { uniform = [-0.1, 0.1] } }
load = { gumbel = [500, 100], unit = "N" }
gust = { scipy = { name = "gamma", a = 2, scale = 3 } }
temp = { cases = [-40, 27, 125] }
"""


def test_a_study_file_states_the_same_as_python(tmp_path):
    (tmp_path / "s.toml").write_text(FILE)
    space = {
        "t": mfbo.Real(1, 5, scatter="2%"),
        "w": mfbo.Real(1, 5, scatter=mfbo.Uniform(-0.1, 0.1)),
        "load": mfbo.Gumbel(500, 100, unit="N"),
        "gust": stats.gamma(2, scale=3),
        "temp": mfbo.Cases([-40, 27, 125]),
    }
    options = {"reliability": {"s": 0.999, "d": 0.9}, "correlations": {("t", "load"): 0.5}}
    expected = Settings(space, **LIMITED, risk=0.95, **options).to_plain()
    assert StudyFile(tmp_path / "s.toml").settings.to_plain() == expected
    assert Settings.from_plain(expected).to_plain() == expected


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("{ normal = 5 }", r"\[mean, deviation\]"),
        ("{ normal = [5, 1], low = 0 }", "one of the keys"),
        ("{ norml = [5, 1] }", "Did you mean 'normal'"),
        ('{ scipy = { name = "describe" } }', "no continuous"),
        ("{ low = 0, high = 1, scatter = { cases = [1] } }", "or a distribution"),
    ],
)
def test_a_study_file_names_the_entry_that_is_wrong(entry, message, tmp_path):
    (tmp_path / "s.toml").write_text(f"{FILE}bad = {entry}\n")
    with pytest.raises(ValueError, match=f"'bad'.*{message}"):
        StudyFile(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        *((name, [1.5]) for name in ["Chi2", "Exponential", "HalfCauchy", "HalfNormal"]),
        *((name, [1.5, 2.25]) for name in ["Beta", "Gamma", "InverseGamma", "Pareto", "Weibull"]),
        *((name, [0.5, 1.25]) for name in ["Cauchy", "Gumbel", "Laplace", "LogNormal", "Normal"]),
        ("Uniform", [0.5, 1.25]),
        ("StudentT", [3.0, 0.5, 1.25]),
    ],
)
def test_a_distribution_of_torchs_keeps_its_density_also_once_it_is_stored(name, parameters):
    given = getattr(torch.distributions, name)(*torch.tensor(parameters).double())
    stored = from_plain(to_plain(as_distribution(given)))
    normals, step = np.array([-1.5, 0.2, 1.0]), 1e-5

    slopes = (values_at(stored, normals + step) - values_at(stored, normals - step)) / (2 * step)

    density = given.log_prob(torch.from_numpy(values_at(stored, normals))).exp()
    assert density.numpy() == pytest.approx(stats.norm.pdf(normals) / slopes, rel=1e-6)


def test_a_study_takes_a_condition_from_torch():
    space = {"t": (1, 5), "load": torch.distributions.Uniform(400.0, 600.0)}
    trials = mfbo.Study(space, objective="mass", risk="mean", budget=20).ask(3)
    assert all(400 <= trial.x["load"] <= 600 for trial in trials) and len(trials) == 3
