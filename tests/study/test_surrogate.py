"""A surrogate without a search: its numbers, its refinement and its exports."""

import json
import math
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import mfbo
from mfbo.cli.main import main
from mfbo.report import write_report
from tests.support.seeds import SHIFT

pytestmark = pytest.mark.filterwarnings("error::mfbo.FallbackWarning")
SPACE = {
    "span": mfbo.Real(1, 100, log=True),
    "ribs": mfbo.Integer(2, 9),
    "skin": mfbo.Choice(["wood", 'al"u', "steel"]),
    "gauge": mfbo.Choice([1.0, 1.5, 2.2], ordered=True),
    "fixed": 3,
}
LEVELS = {"coarse": 1, "fine": 10}


def wing(x, fidelity="fine"):
    size = math.log10(x["span"]) + 0.1 * x["ribs"] + 0.3 * (x["skin"] == "steel") + 0.1 * x["gauge"]
    shift = 0.1 * (fidelity != "fine")
    return {"lift": math.sin(2 * size) + shift * size, "drag": math.exp(4 * size - shift)}


def designs(count, seed):
    rng = np.random.default_rng(SHIFT + seed)
    columns = {"span": 10 ** rng.uniform(0, 2, count), "ribs": rng.integers(2, 10, count)}
    choices = {name: rng.choice(SPACE[name].options, count) for name in ("skin", "gauge")}
    return pd.DataFrame(columns | choices)


def runs(count, seed, fidelity):
    rows = designs(count, seed).to_dict("records")
    return pd.DataFrame([x | {"fidelity": fidelity} | wing(x, fidelity) for x in rows])


@pytest.fixture(scope="module")
def model():
    table = pd.concat([runs(60, 0, "coarse"), runs(15, 1, "fine")])
    return mfbo.fit(table, SPACE, outputs=["lift", "drag"], fidelities=["coarse", "fine"])


def test_a_holdout_gives_the_errors_of_predict_and_is_not_kept(model):
    holdout = runs(40, 2, "fine").drop(columns="fidelity")
    found, predicted = model.validate(holdout)["lift"], model.predict(holdout, output="lift")
    errors = predicted.mean - holdout.lift
    assert found.rmse == pytest.approx(np.sqrt(np.mean(errors**2))) and found.runs == 40
    assert (
        found.r2 == pytest.approx(1 - np.mean(errors**2) / np.var(holdout.lift)) and found.r2 > 0.95
    )
    assert len(model.study.trials) == 75
    own = model.validate()["lift"]
    assert own.runs == 15 and found.rmse / 10 < own.rmse < 10 * found.rmse


def test_sobol_indices_are_those_of_the_closed_form():
    X = np.random.default_rng(SHIFT).uniform(-1, 1, (60, 3))
    table = pd.DataFrame(X, columns=list("abc")).assign(y=lambda t: t.a + 3 * t.a * t.b + t.b**2)
    found = mfbo.fit(table, dict.fromkeys("abc", (-1, 1)), outputs=["y"]).sobol()["y"]
    a, both, b = np.array([1 / 3, 1, 4 / 45]) / (4 / 3 + 4 / 45)
    expected = [[a, a + both], [b, b + both], [0, 0]]
    np.testing.assert_allclose(list(found.values()), expected, atol=0.01)


def in_a_bare_python(folder, code):
    """Run code in which neither torch nor mfbo can be imported, and return what it prints."""
    guard = "import sys; sys.modules.update(torch=None, mfbo=None, scipy=None); import json\n"
    return json.loads(subprocess.check_output([sys.executable, "-c", guard + code], cwd=folder))


def assert_exports_match(model, points, folder):
    expected = np.array([model.predict(points, output=name) for name in model.outputs])
    tolerance = 1e-8 * np.abs(expected[:, :1]).max(-1, keepdims=True)
    (folder / "x.json").write_text(json.dumps(points.to_dict("list")))
    model.export(folder / "wing.py")
    code = """import wing
found = wing.predict(json.load(open("x.json")))
print(json.dumps([[part.tolist() for part in pair] for pair in found.values()]))"""
    assert (np.abs(in_a_bare_python(folder, code) - expected) <= tolerance).all()
    pytest.importorskip("onnxruntime")
    model.export(folder / "wing.onnx")
    code = """import numpy as np, onnxruntime
session, x = onnxruntime.InferenceSession("wing.onnx"), json.load(open("x.json"))
columns = [
    [v["codes"][v["options"].index(own)] if "options" in v else own for own in x[v["name"]]]
    for v in json.loads(session.get_modelmeta().custom_metadata_map["variables"])
]
found = session.run(["mean", "std"], {"x": np.array(columns, float).T})
print(json.dumps(np.array(found).tolist()))"""
    assert (np.abs(np.moveaxis(in_a_bare_python(folder, code), 2, 0) - expected) <= tolerance).all()


def test_both_exports_match_predict_with_log_scales_choices_and_a_warp(model, tmp_path):
    plain, warped = (model.study.model(output="drag", warp=own) for own in (False, True))
    assert not np.allclose(
        *(own.moments(plain.train_inputs[0] / 2)[0].detach() for own in (plain, warped))
    )
    assert_exports_match(model, designs(50, 3), tmp_path)


def test_both_exports_match_predict_for_the_noisy_runs_of_a_search_on_a_range(tmp_path):
    def simulate(x, fidelity, trial):
        return (
            math.sin(5 * x["t"]) + 1 - fidelity + 0.05 * np.random.default_rng(trial.seed).normal()
        )

    options = {"fidelities": mfbo.FidelityRange(0, 1, cost=(1, 10)), "noisy": True, "seed": SHIFT}
    study = mfbo.minimize(simulate, {"t": (0, 1)}, budget=70, progress=False, **options).study
    points = pd.DataFrame({"t": np.linspace(0, 1, 20)})
    np.testing.assert_allclose(study.surrogate().predict(points), study.predict(points), atol=1e-6)
    assert_exports_match(study.surrogate(), points, tmp_path)


def test_and_for_a_rough_output_with_a_long_tail(tmp_path):
    random = np.random.default_rng(SHIFT)
    t = random.random(80)
    table = pd.DataFrame({"t": t, "y": np.exp(6 * t + 0.3 * random.normal(size=80))})
    model = mfbo.fit(table, {"t": (0, 1)}, outputs=["y"])
    assert_exports_match(model, pd.DataFrame({"t": np.linspace(0, 1, 20)}), tmp_path)


def test_an_export_replaces_only_an_earlier_one(model, tmp_path):
    (tmp_path / "solver.py").write_text("print('mine')")
    zipfile.ZipFile(tmp_path / "engine.fmu", "w").close()
    for name in ("solver.py", "engine.fmu"):
        with pytest.raises(ValueError, match="no model that mfbo wrote"):
            model.export(tmp_path / name)
    with pytest.raises(ValueError, match="must end with"):
        model.export(tmp_path / "wing.csv")
    for suffix in ("py", "onnx")[: 1 + bool(pytest.importorskip("onnx"))] * 2:
        model.export(tmp_path / f"wing.{suffix}")


def test_two_fmus_in_one_simulation_each_match_their_own_model(model, tmp_path):
    pytest.importorskip("fmpy")
    other = mfbo.fit(runs(12, 5, "fine").drop(columns="fidelity"), SPACE, outputs=["lift"])
    for own, name in [(other, "a.fmu"), (model, "a.fmu"), (other, "b.fmu")]:
        own.export(tmp_path / name)
    code = """import fmpy, fmpy.validation
found, start = [], {"span": 7.5, "ribs": 4, "skin": 2, "gauge": 1.5}
for name in ("a.fmu", "b.fmu"):
    assert not fmpy.validation.validate_fmu(name)
    last = fmpy.simulate_fmu(name, stop_time=1, output_interval=1, start_values=start)[-1]
    found.append([last["lift"], last["lift_std"]])
print(json.dumps(found), flush=True)
"""
    x = {"span": 7.5, "ribs": 4, "skin": "steel", "gauge": 1.5}
    expected = [own.predict(x, output="lift") for own in (model, other)]
    np.testing.assert_allclose(in_a_bare_python(tmp_path, code), expected, atol=1e-8)


@pytest.mark.parametrize("name", ["y_std", "wing span"])
def test_a_name_that_an_fmu_cannot_have_is_refused(name, tmp_path):
    pytest.importorskip("pythonfmu")
    table = pd.DataFrame({name: [0.1, 0.5, 0.9], "y": [1.0, 3.0, 2.0]})
    with pytest.raises(ValueError, match=f"cannot have the name '{name}'"):
        mfbo.fit(table, {name: (0, 1)}, outputs=["y"]).export(tmp_path / "model.fmu")


def hill(x, fidelity):
    value = math.sin(5 * x["a"]) * math.cos(3 * x["b"])
    return {"y": value if fidelity == "fine" else 0.8 * value + 0.2 * x["a"]}


def test_an_onnx_model_keeps_a_range_that_is_1_in_single_precision(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    x = np.linspace(0.05, 0.95, 6)
    model = mfbo.fit(pd.DataFrame({"a": x, "y": np.sin(7 * x)}), {"a": (2e-8, 1)}, outputs=["y"])
    model.export(tmp_path / "model.onnx")
    mean, _ = runtime.InferenceSession(tmp_path / "model.onnx").run(None, {"x": x[:, None] + 0.03})
    assert mean[:, 0] == pytest.approx(model.predict(x[:, None] + 0.03).mean, abs=1e-9, rel=0)


def error_of(model):
    points = np.random.default_rng(0).random((300, 2))
    truth = [hill({"a": a, "b": b}, "fine")["y"] for a, b in points]
    return np.sqrt(np.mean((model.predict(points).mean - truth) ** 2))


def test_refine_spends_its_own_budget_on_both_levels_and_ends_at_an_accuracy():
    model = mfbo.fit(None, {"a": (0, 1), "b": (0, 1)}, outputs=["y"], fidelities=LEVELS, seed=SHIFT)
    first = error_of(model.refine(hill, budget=45, progress=False))
    assert model.study.cost <= 45 and model.study.best is None
    model.refine(hill, budget=300, accuracy=0.02, progress=False)
    assert error_of(model) < 0.04 < first and model.study.cost < 200
    assert sum(trial.fidelity == "coarse" for trial in model.study.trials) > 20


@pytest.mark.parametrize(("cheap_cost", "is_paired"), [(1, True), (4, False)])
def test_refine_repeats_a_top_runs_design_on_a_level_that_costs_little(cheap_cost, is_paired):
    levels = {"coarse": cheap_cost, "fine": 10}
    model = mfbo.fit(None, {"a": (0, 1), "b": (0, 1)}, outputs=["y"], fidelities=levels, seed=SHIFT)
    trials = model.refine(hill, budget=80, progress=False).study.trials
    cheap = [trial.x for trial in trials if trial.fidelity == "coarse"]
    top = [trial.x for trial in trials if trial.fidelity == "fine"]
    assert [x in cheap for x in top[:3]] == [is_paired] * 3


def test_a_surrogate_that_is_asked_for_top_runs_alone_gets_new_designs_there():
    study = mfbo.fit(None, {"a": (0, 1), "b": (0, 1)}, outputs=["y"], fidelities=LEVELS).study
    for _ in range(8):
        (trial,) = study.ask(1, fidelity="fine")
        study.tell(trial, hill(trial.x, trial.fidelity))
    assert len({(trial.x["a"], trial.x["b"]) for trial in study.trials}) == 8


def test_the_report_of_a_surrogate_does_not_speak_of_a_search(model, tmp_path):
    write_report(model, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    text = " ".join(line for line in page.splitlines() if "base64" not in line).lower()
    assert "a surrogate of lift, drag" in text and f"{model.validate()['lift'].rmse:.3g}" in text
    assert not [
        word for word in ("best", "minimize", "objective", "feasible", "budget") if word in text
    ]


def test_a_shell_fits_validates_and_exports(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text('outputs = ["y", "z"]\n[space]\na = [0, 1]\n')
    (tmp_path / "runs.csv").write_text(
        "a,y,z\n0,0,\n" + "".join(f"{a / 8},{a},{a * a}\n" for a in range(1, 9))
    )
    (tmp_path / "new.csv").write_text("a,y,z\n0.3,2.9,5.76\n")
    assert main(["fit", "s.toml", "--results", "runs.csv"]) == 0
    assert "rests on 9 runs" in capsys.readouterr().out
    assert (
        main(["validate", "s.toml", "new.csv"]) == main(["export", "s.db", "--model", "m.py"]) == 0
    )
    assert float(capsys.readouterr().out.splitlines()[1].split()[1]) == pytest.approx(0.5, abs=0.01)
    found = in_a_bare_python(tmp_path, "import m; print(m.predict({'a': 0.3})['z'][0])")
    assert found == pytest.approx(5.76, abs=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mfbo.fit(None, {"a": (0, 1)}, outputs=[]), "list of names"),
        (lambda: mfbo.fit(None, {"a": (0, 1)}, outputs=["y"], objective="y"), "takes no objective"),
        (lambda: mfbo.fit(None, {"a": (0, 1)}, outputs=["y"]).validate(), "takes 3 runs"),
        (lambda: mfbo.fit(None, {"a": (0, 1)}, outputs=["y"]).refine(abs), "Nothing would end"),
        (lambda: mfbo.Study({"a": (0, 1)}).surrogate(), "needs runs"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_array_is_predicted_as_its_rows_are_and_a_bad_value_is_named():
    space = {"a": mfbo.Real(0.1, 10, log=True), "fixed": 2, "n": mfbo.Integer(1, 9)}
    study = mfbo.Study(space, objective="f", derived={"size": "a * n"})
    rows = np.column_stack([np.geomspace(0.1, 20, 12), 1 + np.arange(12) % 9])
    for a, n in rows[:10]:
        study.add({"a": a, "n": n}, {"f": np.log(a) + np.sin(n)})
    together, by_row = study.predict(rows), study.predict(rows.tolist())
    for name in ("f", "size"):
        np.testing.assert_allclose(together.outputs[name], by_row.outputs[name], 1e-7, 1e-9)
    for bad, cause in [([-1, 2], "log scale"), ([1, 2.5], "integer"), ([np.nan, 2], "finite")]:
        with pytest.raises(ValueError, match=cause):
            study.predict(np.array([[1, 2], bad]))
