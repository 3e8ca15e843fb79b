"""State dicts of earlier releases load, and predict what they did then."""

import json
from pathlib import Path

import pytest
import torch
from botorch.models import ModelListGP

from mfbo.models import HierarchicalKriging
from tests.support.data import design, fit, fixed_model, queries, tensor, wavy
from tests.support.state_dicts import MODELS, POINTS

STORED = json.loads((Path(__file__).parents[1] / "data/format-2/state-dicts.json").read_text())


def stored(name):
    return {
        key: torch.tensor(own["values"], dtype=getattr(torch, own["dtype"].removeprefix("torch.")))
        for key, own in STORED[name]["state"].items()
    }


@pytest.mark.parametrize("name", MODELS)
def test_a_state_dict_of_release_0_2_0_predicts_the_same_and_can_be_fitted_further(name):
    model, points = fit(MODELS[name]()), POINTS[:, :2] if name == "one level" else POINTS
    model.load_state_dict(stored(name))
    mean, variance = model.moments(points)
    torch.testing.assert_close(mean, tensor(STORED[name]["mean"]), rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(variance, tensor(STORED[name]["variance"]), rtol=0.01, atol=1e-9)
    assert fit(model).moments(points)[0].isfinite().all()


def test_the_state_dict_of_a_list_of_models_loads():
    names = "pooled", "curves"
    models = ModelListGP(*(MODELS[name]() for name in names))
    state = {
        f"models.{k}.{key}": v for k, name in enumerate(names) for key, v in stored(name).items()
    }
    likelihood = {key: v for key, v in stored("curves").items() if key.startswith("likelihood.")}
    state |= {
        key.replace("likelihood.", "likelihood.likelihoods.1.", 1): v
        for key, v in likelihood.items()
    }
    models.load_state_dict(state)
    expected = tensor([STORED[name]["mean"] for name in names]).T
    torch.testing.assert_close(models.posterior(POINTS).mean, expected, rtol=1e-4, atol=1e-6)


def test_a_state_dict_of_release_0_1_0_loads():
    model, loaded = fixed_model(), HierarchicalKriging(design(), wavy(design()))
    old = {name: getattr(model, name).data for name in ("log_lengthscale", "log_variance", "beta")}
    old |= {"log_noise": tensor([0, 0]), "kernel_index": torch.tensor([1, 1])}
    loaded.load_state_dict(
        old | {"has_noise": torch.tensor([False] * 2), "fitted": torch.tensor(True)}
    )
    torch.testing.assert_close(loaded.moments(queries(6)), model.moments(queries(6)))
