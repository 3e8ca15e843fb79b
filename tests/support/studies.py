"""Small studies of every kind and method, to be run on a device. They need the core alone."""

import warnings

import mfbo
from mfbo.methods.catalog import CATALOG
from tests.support.data import rand

BOX, LEVELS = {"a": (0, 1), "b": (0, 1)}, {1: 0.3, 2: 1}
FORMS = {
    "levels": {1: 1, 2: 5},
    "range": mfbo.FidelityRange(1, 2, cost=(0.8, 5)),
    "steps": mfbo.Steps(5),
}


def simulate(x, fidelity):
    a, b = x["a"], x.get("b", 0)
    return None if a > 0.85 else {"f": (a - 0.3) ** 2 + b + 0.1 / fidelity, "g": a + b, "h": -a}


def _of_method(method):
    takes = CATALOG[method].takes
    return {
        "space": {"a": (0, 1), "b": mfbo.Integer(0, 9) if "integers" in takes else (0, 1)},
        "objective": "f",
        "constraints": {"g": ">= 0.5"} if "constraints" in takes else None,
        "budget": 60 if method in ("mrso", "asim") else 9,
        "method": method,
    }


def _mixed(form, objective):
    space = {
        "a": mfbo.Real(0, 1, prior=0.4),
        "kind": mfbo.Choice([0, 1]),
        "b": mfbo.Integer(0, 3, when="kind == 1"),
    }
    limits = {"constraints": {"g": "<= 1.5"}, "budget": 30, "noisy": True}
    return {"space": space, "fidelities": FORMS[form], "objective": objective, **limits}


def _known_objective(method, form):
    formula = {"derived": {"size": "2 - a + b"}, "objective": "size"}
    options = {"fidelities": FORMS[form], "method": method, "budget": 50 if method == "mam" else 25}
    return {**formula, "constraints": {"g": ">= 0.1"}, **options}


def _table(rows):
    columns = {"b": rand(rows, 1).flatten().tolist(), "a": [k / rows for k in range(rows)]}
    space = mfbo.Table(columns | {"row": range(rows)}, label="row")
    return {"space": space, "objective": "f", "rules": ["b <= 0.9"]}


_WORST = {"derived": {"worst": "max(f, h)"}, "objective": "worst"}
_LARGE = {"batch": 32, "budget": 36}
STUDIES = {
    **{f"the method {method}": _of_method(method) for method in CATALOG},
    **{f"{form}, one objective": _mixed(form, "f") for form in FORMS},
    **{f"{form}, a front": _mixed(form, ["f", "h"]) for form in FORMS},
    **{
        f"a formula of the variables, {method}": _known_objective(method, form)
        for method, form in [("auto", "steps"), ("vfeei", "levels"), ("mam", "levels")]
    },
    "a formula of outputs": {**_WORST, "budget": 9},
    "tolerances": {
        "space": {"a": mfbo.Real(0, 1, scatter=0.02), "b": mfbo.Cases([0.2, 0.4])},
        "objective": "f",
        "constraints": {"g": "<= 1.5"},
        "rules": ["a <= 0.9"],
        "budget": 5,
    },
    "a calibration": {"measured": {"f": 0.1, "h": 0.5}, "rules": ["a + b <= 0.9"], "budget": 7},
    "a table": {**_table(30), "budget": 6},
    "a surrogate": {"outputs": ["f", "h"], "budget": 6},
    "large batches, a formula and a limit": {**_WORST, "constraints": {"g": ">= 0.5"}, **_LARGE},
    "large batches, a front on a range": {**_mixed("range", ["f", "h"]), **_LARGE, "budget": 150},
    "large batches, a table": {**_table(200), **_LARGE},
}


def run_on(device, name):
    """Run one of the `STUDIES` to its end. To leave the device, or any fall-back, is an error."""
    usual = {"space": BOX, "fidelities": LEVELS, "rules": ["a + b < 9"], "batch": 2}
    options = usual | STUDIES[name]
    batch = options.pop("batch")
    with warnings.catch_warnings():
        warnings.simplefilter("error", mfbo.FallbackWarning)
        study = mfbo.Study(options.pop("space"), device=device, **options)
        while trials := study.ask(batch):
            for trial in trials:
                study.tell(trial, simulate(trial.x, trial.fidelity))
        study.best  # noqa: B018  (with tolerances, that is where the answer is worked out)
        assert study.predict(study.trials[-1].x).std >= 0
        assert study.model().train_targets.device == device
    return study
