import math
import shutil

import numpy as np
import pytest
from scipy.stats import norm

import mfbo
from mfbo import report
from mfbo.cli.main import main
from mfbo.report.answers import more_budget
from mfbo.report.by_output import cheap_model
from mfbo.report.diagnostics import Diagnostics
from tests.report.test_fronts import study_of
from tests.support.data import fixed_model, forrester_study, rand, simulate
from tests.support.training import tune

QUESTIONS = [
    "What is the best design?",
    "What holds it back?",
    "How sure is it?",
    "What should be done next?",
    "Is it feasible?",
    "Was the cheap model worth using?",
    "Can the surrogate be trusted?",
    "Which variables matter?",
    "Would more budget help?",
    "What failed?",
    "What was run?",
]

ODD = "<img src=x> $\\frac$"


@pytest.fixture(scope="module")
def result():
    def beam(x, fidelity, trial):
        if trial.id == 3:
            raise RuntimeError("<script>document.title = 'ran'</script>")
        lift = math.sin(3 * x["span"]) - math.log10(x[ODD]) ** 2 + (x["alloy"] == "<b>")
        return {"lift": lift + 0.1 * x["span"] * (fidelity == "coarse"), "stress": 400 * x["span"]}

    space = {
        "span": mfbo.Real(0, 1, unit="m"),
        ODD: mfbo.Real(0.1, 10, log=True),
        "alloy": mfbo.Choice(["steel", "<b>"]),
    }
    options = {"objective": "lift", "constraints": {"stress": "<= 180"}, "budget": 90}
    return mfbo.maximize(
        beam, space, fidelities={"coarse": 1, "fine": 6}, progress=False, **options
    )


def verdict_of(ask, study):
    return ask(Diagnostics(study)).verdict


def test_leave_one_out_equals_a_model_without_that_run():
    model = fixed_model()
    latent, X, y = model._solved()[0], model.train_inputs[0], model.train_targets
    means, variances = latent.leave_one_out()
    for row in (0, len(X) - 1):
        others = (X[:, :2] != latent.rows.x[row]).any(-1)
        mean, variance = fixed_model(X=X[others], Y=y[others, None]).moments(X[~others])
        assert [means[row], variances[row]] == pytest.approx(
            [mean.item(), variance.item()], rel=1e-5
        )


def test_importance_is_the_total_sobol_index():
    study = mfbo.Study(dict.fromkeys("abc", (0, 1)))
    for a, b, c in rand(30, 3).tolist():
        study.add({"a": a, "b": b, "c": c}, 2 * a + b)
    assert Diagnostics(study).importance == pytest.approx({"a": 0.8, "b": 0.2, "c": 0}, abs=0.07)


@pytest.mark.parametrize(("useful", "verdict"), [(True, "Yes"), (False, "Little sign")])
def test_the_cheap_model_is_judged_by_its_own_runs(useful, verdict):
    study = forrester_study()
    for x in np.linspace(0, 1, 25):
        study.add({"x": x}, 3 * x if useful else (x - 0.5) ** 2, fidelity="coarse")
    for x in np.linspace(0.01, 0.99, 8):
        study.add({"x": x}, math.exp(x))
    assert verdict_of(cheap_model, study).startswith(verdict)


def test_more_budget_is_advised_only_while_the_search_has_not_settled():
    study = forrester_study()
    early = verdict_of(more_budget, study.run(simulate, budget=35, progress=False))
    late = verdict_of(more_budget, study.run(simulate, budget=200, progress=False))
    assert late.startswith("Probably little") and early != late


def decay(x):
    return {"trace": np.exp(-x["rate"] * np.arange(8))}


def calibrated():
    measured = decay({"rate": 0.3})
    return mfbo.calibrate(decay, {"rate": (0, 1)}, measured=measured, budget=8, progress=False)


def with_scatter():
    return mfbo.minimize(
        lambda x: {"mass": x["t"], "stress": 1 / x["t"]},
        {"t": mfbo.Real(1, 3, scatter=0.05)},
        objective="mass",
        constraints={"stress": "<= 0.5"},
        reliability=0.99,
        budget=8,
        progress=False,
    )


@pytest.mark.parametrize("name", [name for name in report.__all__ if name.startswith("plot")])
def test_every_plot_draws_with_labelled_axes(result, name):
    own = {"plot_curves": tune, "plot_front": lambda: study_of(["f", "h"])}
    own |= {"plot_fit": calibrated, "plot_vector": calibrated, "plot_reliability": with_scatter}
    figure = getattr(report, name)(own[name]() if name in own else result)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)


def test_progress_shows_each_fidelity_by_its_own_marker_and_ends_at_the_best(result):
    coarse, fine, best = report.plot_progress(result).axes[0].lines
    assert coarse.get_marker() != fine.get_marker()
    assert list(fine.get_ydata()) == [t.value for t in result.trials if t.fidelity == "fine"]
    assert (best.get_xdata()[-1], best.get_ydata()[-1]) == (result.cost, result.value)


@pytest.mark.parametrize("runs", [[], [None], [1.0], [1.0, 1.0, 1.0, 1.0]])
@pytest.mark.parametrize("fidelity", ["coarse", "fine"])
def test_a_study_with_next_to_nothing_still_gets_its_page(runs, fidelity, tmp_path):
    study = forrester_study(objective="f", constraints={"f": "<= 0"})
    for value in runs:
        study.tell(study.ask(fidelity=fidelity)[0], value)
    report.write_report(study, tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text("utf-8").count("<h2>") == len(QUESTIONS)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium on the PATH")
def test_in_a_browser_the_page_is_offline_fits_its_window_and_keeps_text_as_text(result, tmp_path):
    from playwright.sync_api import sync_playwright

    report.write_report(result, file := tmp_path / "page.html")
    with sync_playwright() as playwright:
        page, requests = (
            playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(),
            [],
        )
        page.on("request", lambda request: requests.append(request.url))
        page.goto(file.as_uri())
        assert page.locator("h2").all_inner_texts() == QUESTIONS
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].filter(i => i.naturalWidth).length") == 13
        assert [page.locator(tag).count() for tag in ("script", "b", "img")] == [1, 0, 13]
        text, lifts = (
            page.inner_text("body"),
            [t.value for t in result.trials if t.value is not None],
        )
        for order in (sorted(lifts), sorted(lifts, reverse=True)):
            page.get_by_role("button", name="lift").click()
            cells = page.locator(".sortable td:nth-child(6)").all_inner_texts()
            assert cells == [*(f"{lift:.6g}" for lift in order), ""]  # the failed run has none
    assert all(words in text for words in (ODD, "<script>", f"{result.value:.6g}"))
    assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()]


def test_the_expected_gain_is_the_greatest_expected_improvement_itself():
    study = mfbo.Study({"x": (0, 1)}, noisy=False)
    for x in (0.0, 0.3, 0.5, 1.0):
        study.add({"x": x}, math.sin(9 * x))
    mean, std = study.predict([{"x": x} for x in np.linspace(0, 1, 1001)])
    z = (study.best.value - mean) / std
    expected = (std * (z * norm.cdf(z) + norm.pdf(z))).max()
    assert Diagnostics(study).expected_gain == pytest.approx(expected, rel=0.01)


def test_a_study_by_steps_has_its_curves_drawn_its_page_and_its_status(tmp_path, capsys):
    result = tune(storage=tmp_path / "s.db")
    (axes,) = report.plot_curves(result).axes
    drawn = [list(line.get_ydata()) for line in axes.lines]
    assert list(result.trial.curve.values()) in drawn
    assert all(any(t.value in curve for curve in drawn) for t in result.trials)
    for command in (["status"], ["export"], ["report", "-o", str(tmp_path / "r.html")]):
        assert not main([*command, str(tmp_path / "s.db")])
    assert f"{result.value:.6g}" in capsys.readouterr().out
    assert 'alt="value against step"' in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.parametrize("constraints", [{"g": "<= 1"}, None])
def test_the_bounds_and_rules_that_hold_a_design_back_are_named(constraints, tmp_path):
    space = {"a": (0, 2), "n": mfbo.Integer(3, 9), "b": (0, 1), "c": (0, 1)}
    study = mfbo.Study(space, objective="f", constraints=constraints, rules=["b <= 0.4", "c < 0.9"])
    study.add({"a": 2, "n": 3, "b": 0.4, "c": 0.5}, {"f": 1, "g": 1})
    mfbo.report.write_report(study, tmp_path / "r.html")
    named = "b &lt;= 0.4, a at its upper bound of 2, n at its lower bound of 3."
    assert f"back: {'g &lt;= 1, ' * bool(constraints)}{named}" in (tmp_path / "r.html").read_text()


def test_the_validation_predicts_each_run_by_a_fit_that_has_not_seen_it():
    def validation(last):
        study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, noisy=False, failure_values=[])
        for (a, b), shift in zip(rand(8, 2).tolist(), [0] * 7 + [last], strict=True):
            study.add({"a": a, "b": b}, a * a + b + shift)
        return Diagnostics(study).validation

    plain, changed = validation(0), validation(3)
    assert changed.observed[-1] == pytest.approx(plain.observed[-1] + 3)
    assert [part[-1] for part in changed[1:]] == pytest.approx([part[-1] for part in plain[1:]])
