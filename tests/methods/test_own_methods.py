"""A user's method runs as it is given."""

from collections.abc import Callable
from dataclasses import dataclass

import optuna
import pytest

import mfbo
from mfbo.cli.main import main
from mfbo.integrations.optuna import MFBOSampler
from mfbo.methods import EGO
from mfbo.methods.protocol import Method, Proposal
from tests.support.data import advance, forrester_study, minimize, simulate


@dataclass(frozen=True, kw_only=True)
class Sweep(Method):
    """Heeds neither `n` nor the budget, and counts in its state."""

    place: Callable = lambda k: k / 8
    level: int = 1

    def propose(self, history, state, n):
        k = state.get("k", 0)
        return [Proposal(history.X.new_tensor([self.place(k)]), self.level)], {"k": k + 1}


class Mine(EGO):
    def propose(self, history, state, n):
        return Sweep().propose(history, state, n)


def places(study):
    return [trial.x["x"] * 8 for trial in study.trials]


@pytest.mark.parametrize("method", [Mine(), Sweep()])
def test_its_own_proposals_are_run_within_the_budget(method):
    assert places(minimize(method=method, budget=35)) == [0, 1, 2]


def test_a_subclass_that_only_has_other_defaults_is_stored_as_mfbos_own(tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class Larger(EGO):
        top_points: int = 7

    forrester_study(method=Larger(), storage=tmp_path / "s.db")
    assert [trial._tag for trial in mfbo.Study.load(tmp_path / "s.db").ask(7)] == ["design"] * 7


def test_a_subclass_is_refused_where_its_parent_is():
    with pytest.raises(ValueError, match="cannot handle constraints"):
        forrester_study(method=Mine(), objective="f", constraints={"g": "<= 0"})


def test_a_stored_study_is_read_without_it_and_resumes_with_it(tmp_path, capsys):
    file = tmp_path / "s.db"
    advance(forrester_study(method=Sweep(place=lambda k: k / 8), storage=file), 3)
    study = mfbo.Study.load(file)
    assert main(["status", str(file)]) == main(["export", str(file)]) == 0
    assert study.predict({"x": 0.125}).mean == pytest.approx(study.trials[1].value, abs=1e-3)
    for going_on in (study.ask, lambda: study.run(simulate, budget=50)):
        with pytest.raises(ValueError, match=r"Study.load\(path, method=Sweep"):
            going_on()
    resumed = mfbo.Study.load(file, method=Sweep(place=lambda k: k / 8))
    assert places(resumed.run(simulate, budget=50, progress=False)) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("method", "cause"), [(Sweep(level=2), "level 2"), (Sweep(place=lambda _: [0, 1]), "failed")]
)
def test_a_proposal_that_cannot_be_run_counts_as_a_failure_of_the_method(method, cause):
    with pytest.warns(mfbo.FallbackWarning, match=cause):
        result = minimize(method=method, budget=100)
    assert len(result.trials) == 3 and "'Sweep' failed" in result.stop_reason


def test_it_runs_within_optuna_too():
    study = optuna.create_study(sampler=MFBOSampler(method=Sweep(level=0), seed=0))
    study.optimize(lambda trial: trial.suggest_float("x", 0, 8), n_trials=4)
    assert [trial.value for trial in study.trials[1:]] == [0, 1, 2]


def test_a_method_of_public_names_alone_gets_what_the_history_promises_and_keeps_the_rules():
    @dataclass(frozen=True, kw_only=True)
    class NearTheBest(mfbo.methods.Method):
        def propose(self, history, state, n):
            batch, best = mfbo.methods.Batch(history, n), history.best_row(history.top)
            assert history.tags == list(range(len(history.X))) and not history.pending
            assert history.feasible().equal(history.excess[:, 0] <= 0)
            X = batch.candidates(20)
            if best is not None:
                assert history.objective[best] == history.objective[history.feasible()].min()
                X = X[(X - history.X[best]).norm(dim=-1).argsort()]
            x = next(x for x in X if batch.is_new(x, history.top))
            batch.add(x, history.top, tag=len(history.X))
            return batch.proposals, state

    result = mfbo.maximize(
        lambda x: {"f": x["a"] + x["k"], "g": x["a"]},
        {"a": (0, 1), "k": mfbo.Integer(1, 9)},
        objective="f",
        constraints={"g": "<= 0.7"},
        rules=["a * k <= 3"],
        method=NearTheBest(),
        budget=20,
    )
    assert len(result.trials) == 20 and all(t.x["a"] * t.x["k"] <= 3 for t in result.trials)
