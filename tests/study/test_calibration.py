"""Calibration, against SciPy's least squares and the closed forms of linear regression."""

import math
from html import unescape

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import curve_fit

import mfbo
from mfbo.report import plot_fit, write_report
from tests.support.seeds import SHIFT

pytestmark = pytest.mark.filterwarnings("error::mfbo.FallbackWarning")
T = np.linspace(0, 4, 41)
SPACE = {"size": (0.5, 5), "rate": mfbo.Real(0.1, 3, log=True)}
LEVELS, QUIET = {"coarse": 1, "fine": 10}, {"progress": False, "seed": SHIFT}


def noise(count=41, seed=0):
    return 0.02 * np.random.default_rng(SHIFT + seed).normal(size=count)


def decay(t, size, rate):
    return size * np.exp(-rate * t)


def simulate(x, fidelity="fine"):
    if fidelity == "fine":
        return mfbo.Curve(T, decay(T, **x))
    return mfbo.Curve(T[::5], x["size"] * (1 + 0.5 * x["rate"]) ** -np.arange(9))  # backward Euler


MEASURED = decay(T, 2, 0.7) + noise()


def assert_as_scipy(result, t=T, y=MEASURED, **options):
    best, covariance = curve_fit(decay, t, y, [2, 0.7], **options)
    errors = covariance.diagonal() ** 0.5
    assert (np.abs(list(result.x.values()) - best) < 0.05 * errors).all()
    np.testing.assert_allclose(list(result.calibration.deviations.values()), errors, rtol=0.03)
    expected = covariance[0, 1] / errors.prod()
    assert result.calibration.correlations["rate"]["size"] == pytest.approx(expected, abs=0.02)


def test_a_cheap_level_on_another_grid_leads_to_the_true_fit_in_few_top_runs():
    result = mfbo.calibrate(
        simulate, SPACE, measured=(T, MEASURED), fidelities=LEVELS, budget=130, **QUIET
    )
    assert_as_scipy(result)
    top = [trial.value for trial in result.trials if trial.fidelity == "fine"]
    assert min(top[:4]) < 1.1 * result.value and not result.calibration.caveats


def test_the_intervals_of_a_straight_line_are_those_of_linear_regression():
    y, space = 1 + 0.5 * T[:8] + noise(8), {"a": (-5, 5), "b": (-5, 5)}
    result = mfbo.calibrate(
        lambda x: x["a"] + x["b"] * T[:8], space, measured=y, budget=15, **QUIET
    )
    line = stats.linregress(T[:8], y)
    reach = stats.t.ppf(0.975, 6) * line.stderr
    assert result.intervals["b"] == pytest.approx(
        (line.slope - reach, line.slope + reach), abs=1e-4
    )


def test_each_entry_counts_by_its_sigma_and_a_missing_one_not_at_all():
    sigma, measured = np.linspace(0.02, 0.06, 41), MEASURED.copy()
    measured[[3, 17]] = np.nan
    result = mfbo.calibrate(simulate, SPACE, measured=measured, sigma=sigma, budget=25, **QUIET)
    kept = ~np.isnan(measured)
    assert_as_scipy(result, T[kept], measured[kept], sigma=sigma[kept], absolute_sigma=True)


def test_weights_give_only_the_ratios_of_the_errors():
    weights = np.linspace(300, 0, 41)
    result = mfbo.calibrate(simulate, SPACE, measured=MEASURED, weights=weights, budget=25, **QUIET)
    assert_as_scipy(result, T[:-1], MEASURED[:-1], sigma=weights[:-1] ** -0.5)


def test_a_measurement_may_have_its_own_abscissa_in_any_order():
    t, fine = np.random.default_rng(SHIFT).uniform(0, 4, 20), np.linspace(4, 0, 2001)
    measured = pd.Series(decay(t, 2, 0.7) + noise(20), index=t)
    result = mfbo.calibrate(
        lambda x: (fine, decay(fine, **x)), SPACE, measured=measured, budget=25, **QUIET
    )
    assert_as_scipy(result, t, measured.to_numpy())


def test_curves_in_different_units_each_get_their_own_scatter():
    def both(x):
        return {"volts": x["a"] * T, "pascals": 1e5 * (x["b"] + T)}

    measured = {"volts": 2 * T + noise(), "pascals": 1e5 * (1 + T + 10 * noise(seed=1))}
    result = mfbo.calibrate(both, {"a": (0, 5), "b": (0, 5)}, measured=measured, budget=15, **QUIET)
    found = result.calibration
    residuals = {name: result.outputs[name] - measured[name] for name in measured}
    assert found.sigma["pascals"] == pytest.approx(residuals["pascals"].std(), rel=0.05)
    assert found.deviations["b"] == pytest.approx(found.sigma["pascals"] / 1e5 / 41**0.5, rel=0.01)
    assert found.deviations["a"] == pytest.approx(
        found.sigma["volts"] / np.linalg.norm(T), rel=0.01
    )


def test_a_product_and_an_idle_variable_are_said_to_be_undetermined():
    def simulate(x):
        return decay(T, x["a"] * x["b"], x["rate"])

    space = {"a": (0.5, 4), "b": (0.5, 3), "rate": (0.1, 3), "idle": (0, 1)}
    result = mfbo.calibrate(simulate, space, measured=MEASURED, budget=45, **QUIET)
    assert result.calibration.undetermined == [["a", "b"], ["idle"]]
    assert "does not determine a and b separately" in result.message
    assert result.intervals["idle"] == (0, 1) and np.ptp(result.intervals["rate"]) < 0.05


def test_too_few_runs_give_no_narrow_interval():
    result = mfbo.calibrate(simulate, SPACE, measured=MEASURED, budget=2, **QUIET)
    assert "Too few runs" in result.message and result.intervals["rate"] == (0.1, 3)


def test_a_fit_that_is_still_on_its_way_says_so():
    space, y = {"a": (-5, 5), "b": (-5, 5)}, 4 + 4 * T + noise()
    result = mfbo.calibrate(lambda x: x["a"] + x["b"] * T, space, measured=y, budget=4, **QUIET)
    assert "has not converged" in result.message
    assert result.intervals["a"][0] < 4 < result.intervals["a"][1]


def test_a_sigma_that_is_too_small_and_a_wrong_model_are_not_believed():
    wrong = MEASURED + 0.2 * np.sin(3 * T)
    result = mfbo.calibrate(simulate, SPACE, measured=wrong, sigma=0.02, budget=60, **QUIET)
    assert "times as large as sigma" in result.message and "follow a pattern" in result.message
    assert_as_scipy(result, y=wrong)


def test_a_misfit_with_several_basins_is_searched_on_the_cheap_level():
    def wave(x, fidelity="fine"):
        return x["size"] * np.sin(x["pitch"] * T * (1 if fidelity == "fine" else 0.99))

    measured, space = wave({"size": 1, "pitch": 2.2}) + noise(), {"size": (0.5, 2), "pitch": (1, 9)}
    options = {"fidelities": {"coarse": 1, "fine": 20}, "budget": 400}
    result = mfbo.calibrate(wave, space, measured=measured, **options, **QUIET)
    assert result.x["pitch"] == pytest.approx(2.2, abs=0.01)
    top = [trial.x["pitch"] for trial in result.trials if trial.fidelity == "fine"]
    assert np.isclose(top, 2.2, atol=0.1).argmax() <= 5


def test_a_cheap_level_that_misleads_is_dropped():
    def simulate(x, fidelity):
        return decay(T, **x) if fidelity == "fine" else decay(T, 5.5 - x["size"], x["rate"])

    result = mfbo.calibrate(
        simulate, SPACE, measured=MEASURED, fidelities=LEVELS, budget=350, **QUIET
    )
    assert_as_scipy(result)


def test_a_rule_and_a_region_that_fails_are_kept_out_of():
    def fragile(x):
        assert x["size"] * x["rate"] <= 1.2
        if x["size"] > 3:
            raise RuntimeError("it diverged")
        return decay(T, **x)

    options = {"measured": MEASURED, "rules": ["size * rate <= 1.2"], "budget": 40}
    result = mfbo.calibrate(fragile, SPACE, **options, **QUIET)
    (size,), _ = curve_fit(lambda t, size: decay(t, size, 1.2 / size), T, MEASURED, [2])
    assert result.x == pytest.approx({"size": size, "rate": 1.2 / size}, rel=0.01)


def test_an_integer_is_searched_too_and_the_reals_get_intervals():
    def simulate(x):
        return x["size"] * T ** x["power"]

    space = {"size": (0.5, 4), "power": mfbo.Integer(1, 3)}
    result = mfbo.calibrate(simulate, space, measured=2 * T**2 + 10 * noise(), budget=35, **QUIET)
    low, high = result.intervals["size"]
    assert result.x["power"] == 2 and list(result.intervals) == ["size"]
    assert low - 0.01 < 2 < high + 0.01 and high - low < 0.3


def test_runs_asked_together_reach_the_same_fit():
    study = mfbo.Study(SPACE, measured=(T, MEASURED), fidelities=LEVELS, budget=200, seed=SHIFT)
    while trials := study.ask(3):
        for trial in reversed(trials):
            study.tell(trial, simulate(trial.x, trial.fidelity))
    assert list(study.best.x.values()) == pytest.approx(curve_fit(decay, T, MEASURED)[0], rel=2e-3)


def test_a_stored_calibration_goes_on_with_another_measurement(tmp_path):
    options = {"storage": tmp_path / "fit.db", **QUIET}
    first = mfbo.calibrate(simulate, SPACE, measured=decay(T, 3, 1), budget=10, **options)
    with pytest.raises(ValueError, match="does not suit trial 0"):
        mfbo.calibrate(simulate, SPACE, measured=MEASURED[:9], budget=11, **options)
    result = mfbo.calibrate(simulate, SPACE, measured=MEASURED, budget=35, **options)
    old = decay(T, **first.trials[0].x) - MEASURED
    assert result.trials[0].value == pytest.approx(old @ old)
    assert_as_scipy(result)


@pytest.mark.parametrize(
    ("measured", "message"),
    [(MEASURED[:30], "has 9 entries, and not 30"), ((T + 1, MEASURED), "needed from 1 to 5")],
)
def test_a_measurement_that_cannot_be_matched_is_refused_after_one_run(measured, message):
    with pytest.raises(mfbo.SimulatorError, match=message) as caught:
        mfbo.calibrate(simulate, SPACE, measured=measured, fidelities=LEVELS, budget=99, **QUIET)
    assert len(caught.value.study.trials) == 1 and caught.value.study.cost == 0
    study = mfbo.Study(SPACE, measured=measured)
    with pytest.raises(mfbo.OutputError, match=message):
        study.tell(trial := study.ask()[0], simulate(trial.x, "coarse"))


@pytest.mark.parametrize(
    ("curve", "reason"),
    [
        (MEASURED[:30], "has 30 entries, and not 41"),
        (np.where(T == 1, np.nan, MEASURED), "curve is nan at the index 10"),
        ((T[:30], MEASURED[:30]), "runs from 0 to 2.9"),
    ],
)
def test_a_later_curve_that_is_cut_short_or_has_nan_fails_its_run(curve, reason):
    study = mfbo.Study(SPACE, measured=(T, MEASURED))
    study.tell(study.ask()[0], MEASURED + 1)
    told = study.tell(study.ask()[0], curve)
    assert told.state == "failed" and reason in told.error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 0}, "finite and positive"),
        ({"sigma": [1, 2]}, "one number or 41"),
        ({"sigma": 1, "weights": 1}, "not both"),
        ({"sigma": {"other": 1}}, "not measured"),
        ({"measured": [math.nan] * 3}, "finite numbers"),
        ({"measured": np.ones((3, 4))}, r"shape \(3, 4\)"),
        ({"measured": np.ones(10_001)}, "10,000 is the most"),
        ({"measured": {"size": T}}, "names a variable"),
        ({"objective": "mass"}, "minimizes the misfit"),
        ({"measured": None, "sigma": 1}, "measured is not given"),
    ],
)
def test_a_measurement_without_meaning_is_refused_before_any_run(options, message):
    with pytest.raises(ValueError, match=message):
        mfbo.Study(SPACE, **{"measured": MEASURED} | options)


def test_the_report_shows_the_fit_its_residuals_and_the_intervals(tmp_path):
    result = mfbo.calibrate(simulate, SPACE, measured=(T, MEASURED), budget=20, **QUIET)
    fit, residuals = plot_fit(result).axes
    np.testing.assert_allclose(fit.lines[0].get_ydata(), MEASURED)
    np.testing.assert_allclose(residuals.lines[1].get_ydata(), decay(T, **result.x) - MEASURED)
    write_report(result, tmp_path / "report.html")
    page = unescape((tmp_path / "report.html").read_text("utf-8"))
    assert f"<td>{result.intervals['rate'][0]:.6g}</td>" in page and "41 entries, from" in page
