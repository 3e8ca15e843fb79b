import moocore
import numpy as np
import pytest

import mfbo
from mfbo import report
from mfbo.report.diagnostics import Diagnostics
from mfbo.report.fronts import Front
from tests.study.test_fronts import BOTH, SQUARE, bowls
from tests.study.test_ranges import MESH, meshed
from tests.support.data import minimize, rand


def study_of(objective, count=30, **options):
    study = mfbo.Study(SQUARE, objective=objective, **options)
    for a, b in rand(count, 2).tolist():
        study.add({"a": a, "b": b}, bowls({"a": a, "b": b}))
    return study


@pytest.mark.parametrize(
    "objective", [BOTH, {"f": "minimize", "h": "minimize", "gain": "maximize"}]
)
def test_the_hypervolume_after_each_run_is_moocores(objective):
    found = Front(Diagnostics(study_of(objective)))
    values, maximise = found.values(found.feasible), list(found.signs < 0)
    expected = [
        moocore.hypervolume(values[:n], found.reference, maximise=maximise) for n in range(1, 31)
    ]
    assert found.volumes()[1] == pytest.approx(expected) and expected[0] < expected[-1]


def test_the_predicted_front_is_the_true_one_within_the_limits():
    found = Front(Diagnostics(study_of(BOTH, constraints={"g": "<= 0.6", "h": "<= 0.3"})))
    f, h = found.predicted().T
    assert np.sqrt(f.clip(0)) + np.sqrt(h) == pytest.approx(0.6, abs=0.03)
    assert [f.max(), h.max()] == pytest.approx([0.16, 0.3], abs=0.02) and found.reference[1] == 0.3


def test_two_objectives_are_a_scatter_and_three_are_parallel_coordinates():
    two, three = study_of(BOTH), study_of([*BOTH, "gain"])
    lines = {line.get_label(): line for line in report.plot_front(two).axes[0].lines}
    assert list(lines["the front"].get_xdata()) == [trial.value for trial in two.front]
    assert {"predicted front", "beaten", "compromise"} < lines.keys()
    (axes,) = report.plot_front(three).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["f", "h", "gain"]
    assert sum(line.get_linewidth() == 0.9 for line in axes.lines) == len(three.front)
    assert "hypervolume" in report.plot_progress(two).axes[0].get_ylabel()


def test_the_page_has_a_section_on_the_front_only_with_several_objectives(tmp_path):
    pages = []
    for study in (study_of(BOTH), study_of("f"), mfbo.Study(SQUARE, objective=BOTH)):
        report.write_report(study, tmp_path / "page.html")
        pages.append((tmp_path / "page.html").read_text("utf-8"))
    assert ["best trade-offs" in page for page in pages] == [True, False, True]
    assert "Minimize f, minimize h" in pages[0] and "of the hypervolume" in pages[0]
    with pytest.raises(report.TooFewRuns, match="several objectives"):
        report.plot_front(study_of("f"))


def test_a_study_on_a_range_answers_every_question(tmp_path):
    result = minimize(meshed, SQUARE, fidelities=MESH, budget=450)
    report.write_report(result, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "between 8 and 1" in page and "Too early" not in page
