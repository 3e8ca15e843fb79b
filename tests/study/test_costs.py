"""Charged costs, measured costs, and runs that go on from a lower fidelity."""

import time

import pytest

from tests.support.data import advance, forrester_study, minimize, simulate

EPOCHS = {1: 1.0, 3: 3.0, 9: 9.0}


def loss(x, epochs):
    return (x["x"] - 0.6 + 0.1 / epochs) ** 2 + 1 / epochs


def test_a_charge_replaces_the_price_and_informs_the_budget():
    def charged(x, fidelity, trial):
        trial.charge(2.0 if fidelity == "coarse" else 25.0)
        return simulate(x, fidelity)

    result = minimize(charged, budget=100)
    assert {trial.cost for trial in result.trials} == {2.0, 25.0} and 75 < result.cost <= 100


def test_without_prices_the_cost_is_the_run_time():
    def sleeping(x, fidelity):
        time.sleep(0.05 if fidelity == "fine" else 0.005)
        return simulate(x, fidelity)

    result = minimize(sleeping, fidelities=["coarse", "fine"], budget=0.6)
    assert all(t.cost >= (0.05 if t.fidelity == "fine" else 0.005) for t in result.trials)
    assert result.x is not None and result.stop_reason == "the budget is spent"


@pytest.mark.parametrize("declared", [True, False])
def test_a_promoted_design_goes_on_from_its_checkpoint_and_costs_the_difference(declared):
    trained = []

    def train(x, epochs, trial):
        done = int((trial.previous.folder / "epochs").read_text()) if trial.previous else 0
        (trial.folder / "epochs").write_text(str(epochs))
        trained.append(epochs - done)
        if not declared:
            trial.charge(epochs - done)
        return loss(x, epochs)

    result = minimize(train, {"x": (0.13, 0.97)}, fidelities=EPOCHS, budget=70, continues=declared)
    assert [trial.cost for trial in result.trials] == trained and result.cost <= 70
    promoted = [trial for trial in result.trials if trial.cost < trial.fidelity]
    assert len(promoted) >= 3 and result.study._core.records.trial_set.costs.continues()
    assert result.study._core.records.trial_set.costs.by_level() == pytest.approx([1, 3, 9])
    assert result.x["x"] == pytest.approx(0.589, abs=0.02)


def test_where_runs_continue_auto_climbs_rather_than_starting_high():
    def started_high(continues, seed):
        study = advance(
            forrester_study(fidelities=EPOCHS, continues=continues, seed=seed), 25, loss
        )
        return sum(trial.fidelity > 1 and trial._previous is None for trial in study.trials)

    continuing, afresh = (sum(started_high(c, seed) for seed in range(3)) for c in (True, False))
    assert 2 * continuing < afresh


def test_a_simulator_that_starts_afresh_pays_in_full():
    result = minimize(
        lambda x, k, trial: trial.charge(k) or loss(x, k), fidelities=EPOCHS, budget=50
    )
    assert not result.study._core.records.trial_set.costs.continues()
    assert all(trial.cost == trial.fidelity for trial in result.trials)


@pytest.mark.parametrize("seed", range(3))
def test_on_three_levels_the_first_top_run_has_climbed_through_the_others(seed):
    study = advance(forrester_study(fidelities=EPOCHS, continues=True, seed=seed), 20, loss)
    first = next(trial for trial in study.trials if trial.fidelity == 9)
    assert [trial.fidelity for trial in study.trials if trial.x == first.x] == [1, 3, 9]
    assert first.cost == 6


def test_the_message_says_why_a_fidelity_was_never_run():
    def message(**costs):
        return minimize(fidelities=costs, budget=40).message

    assert "'coarse' was never run: it costs 40% of the top" in message(coarse=4, fine=10)
    assert "never run" not in message(coarse=1, fine=10)
