"""The studies in tests/data/format-3, with the kinds of study that came with that format."""

import numpy as np

import mfbo

LEVELS = {"coarse": 1, "fine": 5}
TIMES = np.linspace(0, 3, 80)  # long enough to be stored compressed


def beam(x, fidelity):
    stress = x["load"] / x["t"] * (1 + x["temp"] / 1000)
    return {"mass": 7.8 * x["t"], "stress": stress * (1 if fidelity == "fine" else 0.9)}


def decay(x, fidelity):
    return mfbo.Curve(TIMES, x["start"] * np.exp(-x["rate"] * TIMES) + 0.05 * (fidelity != "fine"))


def wear(row, fidelity):
    return (row["nickel"] - 0.3) ** 2 + 0.1 * (row["base"] == "iron") + 0.1 * (fidelity != "fine")


def train(x, trial):
    for step in trial.steps():
        trial.report(abs(np.log10(x["rate"]) + 2) + (step - 6) ** 2 / 50)


_ALLOYS = {
    "name": [f"alloy {k}" for k in range(30)],
    "nickel": np.linspace(0, 1, 30),
    "base": ["iron", "cobalt"] * 15,
}
_UNCERTAIN = {
    "t": mfbo.Real(1, 5, scatter="2%"),
    "load": mfbo.LogNormal(500, 50),
    "temp": mfbo.Cases([-40, 125]),
}
_LIMITED = {"objective": "mass", "constraints": {"stress": "<= 250"}, "reliability": 0.999}
# Rounded, since the last bit of `exp` differs between builds of NumPy.
_MEASURED = {"measured": mfbo.Curve(TIMES, (2 * np.exp(-0.7 * TIMES)).round(3)), "sigma": 0.02}
# Each study's simulator, space and options.
STUDIES = {
    "tolerances": (beam, _UNCERTAIN, {**_LIMITED, "correlations": {("t", "load"): 0.3}}),
    "calibration": (decay, {"start": (0.5, 5), "rate": (0.1, 2)}, _MEASURED),
    "table": (wear, mfbo.Table(_ALLOYS, label="name"), {"failure_values": [-9999]}),
    "surrogate": (beam, {"t": (1, 5), "load": (400, 600), "temp": 20}, {"outputs": ["stress"]}),
    "training": (
        train,
        {"rate": mfbo.Real(1e-4, 1, log=True, prior=3e-3)},
        {"fidelities": mfbo.Steps(9, score="best")},
    ),
}


def run(name, path, budget):
    simulate, space, options = STUDIES[name]
    options = {"fidelities": LEVELS, "budget": budget, "storage": path, **options}
    return mfbo.minimize(simulate, space, **options, progress=False)


def trials(study):
    """Each trial as JSON would hold it."""
    return [
        [t.x, t.fidelity, t.state, t.outputs, t.cost, list(t.reports.values()), t.best_step]
        for t in study.trials
    ]
