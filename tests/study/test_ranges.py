"""Studies whose fidelity is a range."""

import math

import pytest

import mfbo
from mfbo import FidelityRange
from mfbo.execution.run_options import RunOptions
from mfbo.models import FidelityRangeGP
from tests.support.data import advance, minimize, path_of, rand
from tests.support.seeds import SHIFT

SQUARE = {"a": (0, 1), "b": (0, 1)}
MESH = FidelityRange(8.0, 1.0, log=True, cost=(1, 64))


def meshed(x, size):
    """Least at (0.3, 0.6) on the finest mesh. A coarser one moves that, by its size squared."""
    a, b, error = x["a"] - 0.3, x["b"] - 0.6, (size**2 - 1) / 63
    return math.sin(2 * a) ** 2 + b * b + error * (0.4 * math.sin(3 * a + b) + 0.5)


def study_on(dial=MESH, **options):
    return mfbo.Study(SQUARE, fidelities=dial, seed=SHIFT, **options)


@pytest.mark.parametrize(
    ("dial", "size_of"),
    [
        (MESH, float),
        (FidelityRange(10, 80, log=True, integer=True, cost=(1, 64)), lambda cells: 80 / cells),
        (FidelityRange(-1.0, 0.0, cost=(1, 64)), lambda place: 8**-place),
    ],
    ids=["falling", "whole and rising", "linear"],
)
def test_the_search_uses_the_range_and_ends_at_the_truths_optimum(dial, size_of):
    result = minimize(lambda x, at: meshed(x, size_of(at)), SQUARE, fidelities=dial, budget=400)
    used = {trial.fidelity for trial in result.trials}
    assert result.value < 1e-3 and result.trial.fidelity == dial.truth and result.cost <= 400
    assert len(used) > 3 and {type(at) for at in used} == {int if dial.integer else float}
    assert all(
        min(dial.cheapest, dial.truth) <= at <= max(dial.cheapest, dial.truth) for at in used
    )
    assert [t.cost for t in result.trials] == pytest.approx(
        [64 / size_of(t.fidelity) ** 2 for t in result.trials]
    )


def test_a_range_of_two_whole_numbers_is_those_two():
    dial = FidelityRange(2, 1, integer=True, cost=(1, 10))
    result = minimize(meshed, SQUARE, fidelities=dial, budget=80)
    assert {trial.fidelity for trial in result.trials} == {1, 2} and result.value < 1e-2


def test_past_runs_at_any_fidelity_predict_the_truth_and_are_never_the_result(tmp_path):
    rows = [(a, b, round(2 + 6 * u, 3)) for a, b, u in rand(50, 3).tolist()]
    lines = [f"{a!r},{b!r},{size},{meshed({'a': a, 'b': b}, size)!r}" for a, b, size in rows]
    (tmp_path / "runs.csv").write_text("\n".join(["a,b,fidelity,value", *lines]))
    study, x = study_on(), {"a": 0.5, "b": 0.5}
    assert [t.fidelity for t in study.add_results(tmp_path / "runs.csv")] == [r[2] for r in rows]
    assert study.add_results(study.to_dataframe()) == [] and study.best is None
    for size in (1.0, 3.21, 8.0):
        assert study.predict(x, fidelity=size).mean == pytest.approx(meshed(x, size), abs=0.02)
    assert isinstance(study.model(), FidelityRangeGP)


def test_a_fidelity_can_be_fixed_anywhere_and_costs_its_own_price():
    study = advance(study_on(budget=100), 12, meshed, fidelity=2.5)
    assert {trial.fidelity for trial in study.trials} == {2.5}
    assert len(study.trials) == 9 and study.cost == pytest.approx(9 * 64 / 2.5**2)


def test_charges_replace_the_prices_where_they_were_made_and_in_between():
    study = study_on()
    for size, cost in [(8.0, 10.0), (2.0, 40.0), (1.0, 90.0)]:
        study.tell(study.ask(fidelity=size)[0], 1.0 * size, cost=cost)
    expected = [study.ask(fidelity=size)[0].cost for size in (8, 4, 2, math.sqrt(2), 1)]
    assert expected == pytest.approx([10, 20, 40, 60, 90])


def test_without_prices_the_costs_are_learned_and_the_budget_is_kept():
    def timed(x, size, trial):
        trial.charge(0.5 + 30 / size**3)
        return meshed(x, size)

    result = minimize(timed, SQUARE, fidelities=FidelityRange(8.0, 1.0, log=True), budget=250)
    assert result.value < 1e-3 and 200 < result.cost <= 250
    assert sum(trial.fidelity != 1 for trial in result.trials) > 10


def test_constraints_failures_batches_and_two_objectives_work_on_a_range():
    def simulate(x, size):
        f = meshed(x, size)
        return None if x["b"] > 0.85 else {"f": f, "h": 1 - x["a"], "g": x["a"] + 0.01 * size}

    study = study_on(objective=["f", "h"], constraints={"g": "<= 0.8"}, budget=1100)
    while trials := study.ask(2):
        for trial in trials:
            study.tell(trial, simulate(trial.x, trial.fidelity))
    assert len(study.front) >= 6 and study.cost <= 1100
    assert all(t.fidelity == 1 and t.x["a"] <= 0.79 for t in study.front)


def test_a_cheap_end_that_says_nothing_does_not_hide_the_optimum():
    def simulate(x, size):
        return meshed(x, size) if size < 5 else math.sin(40 * x["a"] * x["b"] + 90 * x["a"])

    assert minimize(simulate, SQUARE, fidelities=MESH, budget=3000, target=0.01).value <= 0.01


def test_a_resumed_search_goes_as_an_unbroken_one_and_the_range_may_grow(tmp_path):
    path = tmp_path / "s.db"
    whole = advance(study_on(), 34, meshed)
    advance(study_on(storage=path), 30, meshed)
    assert path_of(advance(mfbo.Study.load(path), 4, meshed).trials) == path_of(whole.trials)
    with pytest.raises(
        ValueError, match=r"runs at the fidelity 8\.0, which is not among the numbers from 4 to 1"
    ):
        study_on(FidelityRange(4, 1, cost=(1, 9)), storage=path)
    finer = study_on(FidelityRange(8, 0.5, log=True, cost=(1, 256)), storage=path)
    assert len(finer.trials) == 34 and finer.best is None and finer.ask()


def test_a_study_on_a_list_of_sizes_can_go_on_over_their_range(tmp_path):
    listed = advance(study_on({8: 1, 1: 64}, storage=tmp_path / "s.db"), 30, meshed)
    best, study = listed.best, study_on(storage=tmp_path / "s.db")
    assert study.best == best and len(advance(study, 3, meshed).trials) == 33


def test_a_timeout_for_each_end_grows_along_the_range():
    def options(timeout):
        return RunOptions(study_on(budget=99)._core.settings, meshed, timeout=timeout)

    assert [options({8: 10, 1: 640}).timeout_at(h) for h in (8, 2, 1)] == pytest.approx(
        [10, 160, 640]
    )
    assert options(5).timeout_at(3.3) == 5 and options(None).timeout_at(3.3) is None
    with pytest.raises(ValueError, match="one for each end"):
        options({2: 10})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FidelityRange(1, 1), "Both ends"),
        (lambda: FidelityRange(0, 1, log=True), "cheapest end must be positive"),
        (lambda: FidelityRange(1, math.inf), "finite"),
        (lambda: FidelityRange(0.5, 4, integer=True), "integer=True"),
        (lambda: FidelityRange(1, 8, log="yes"), "True or False"),
        (lambda: FidelityRange(1, 8, cost=(500, 1)), "cheapest first"),
        (lambda: FidelityRange(1, 8, cost=5), "a pair"),
        (lambda: study_on(method="vfeei"), "cannot handle a range"),
        (lambda: study_on(continues=True), "Steps"),
        (lambda: study_on(budget=10), "cannot pay for one run at 1.0"),
        (lambda: study_on().add({"a": 0, "b": 0}, 1.0, fidelity=0.5), "numbers from 8 to 1"),
        (lambda: study_on().ask(fidelity="fine"), "no fidelity 'fine'"),
        (lambda: study_on(FidelityRange(1, 9, integer=True)).ask(fidelity=2.5), "whole numbers"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
