"""mfbo's model and acquisitions in Ax's modular BoTorch generator."""

from typing import Any

from mfbo.extras import require

require("ax", "ax")

import torch
from ax.adapter.registry import Generators
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import (
    ModelConfig,
    SurrogateSpec,
    submodel_input_constructor,
)
from ax.storage.botorch_modular_registry import register_acquisition_function, register_model
from botorch.models.model import Model

from mfbo import acquisitions
from mfbo.models import HierarchicalKriging

__all__ = ["generator_spec"]

# So that an experiment that uses them can be saved, and loaded once this module is imported.
register_model(HierarchicalKriging)
for _name in acquisitions.__all__:
    register_acquisition_function(getattr(acquisitions, _name))


@submodel_input_constructor.register(HierarchicalKriging)
def _inputs_with_levels(model_class: type, **arguments: Any) -> dict[str, Any]:
    """Order the levels towards Ax's target, which for an element's size is the smallest value."""
    inputs = submodel_input_constructor[Model](model_class, **arguments)
    digest = arguments["search_space_digest"]
    if digest.fidelity_features and inputs.get("fidelities") is None:
        (column,) = digest.fidelity_features
        target = digest.target_values[column]
        values = inputs["train_X"][:, column].unique()
        if not values.isclose(values.new_tensor(target), rtol=1e-6, atol=0).any():
            values = torch.cat([values, values.new_tensor([target])])  # it has its prior
        inputs["fidelities"] = values[(values - target).abs().argsort(descending=True, stable=True)]
    return inputs


def generator_spec(acquisition: type = acquisitions.LogVFEEI, **options: Any) -> GeneratorSpec:
    """Return a `GenerationNode`'s spec of `HierarchicalKriging` under an acquisition class.

    Its `options` are such as `costs=[1, 10]`. The search space needs an ordered choice with
    `is_fidelity=True`.
    """
    config = ModelConfig(botorch_model_class=HierarchicalKriging, outcome_transform_classes=None)
    return GeneratorSpec(
        generator_enum=Generators.BOTORCH_MODULAR,
        generator_kwargs={
            "surrogate_spec": SurrogateSpec(model_configs=[config]),
            "botorch_acqf_class": acquisition,
            "botorch_acqf_options": options,
        },
    )
