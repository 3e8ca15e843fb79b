"""mfbo's models and acquisitions in Ax's modular BoTorch generator."""

from collections.abc import Sized
from typing import Any

from mfbo.extras import require

require("ax", "ax")

from ax.adapter.registry import Generators
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec
from ax.storage.botorch_modular_registry import (
    register_acquisition,
    register_acquisition_function,
    register_model,
)

from mfbo import acquisitions
from mfbo.acquisitions.base import Criterion
from mfbo.integrations._ax_acquisition import AcquisitionForProblem
from mfbo.integrations._ax_best import best_at_target
from mfbo.integrations._ax_model import ModelForFidelity
from mfbo.models import HierarchicalKriging

__all__ = ["best_trials", "generator_spec"]

# So that an experiment that uses them can be saved, and loaded once this module is imported.
register_model(HierarchicalKriging)
register_model(ModelForFidelity)
register_acquisition(AcquisitionForProblem)
for _name in acquisitions.__all__:
    register_acquisition_function(getattr(acquisitions, _name))


def generator_spec(acquisition: type = acquisitions.LogVFEEI, **options: Any) -> GeneratorSpec:
    """Return a `GenerationNode`'s spec of mfbo's model under an acquisition class.

    Its `options` are such as `costs=[1, 10]`: one for each level of the parameter that has
    `is_fidelity=True`, or for the two ends of its range. Where the default cannot serve,
    `LogMultiFidelityEI` takes its place, and for several objectives `LogMultiFidelityEHVI`.
    """
    costs = options.get("costs")
    config = ModelConfig(
        botorch_model_class=ModelForFidelity,
        model_options={"cost_count": len(costs) if isinstance(costs, Sized) else None},
    )
    return GeneratorSpec(
        generator_enum=Generators.BOTORCH_MODULAR,
        generator_kwargs={
            "surrogate_spec": SurrogateSpec(model_configs=[config]),
            "acquisition_class": AcquisitionForProblem
            if issubclass(acquisition, Criterion)
            else None,
            "botorch_acqf_class": acquisition,
            "botorch_acqf_options": options,
        },
    )


def best_trials(client: Any) -> list[tuple[dict[str, Any], dict[str, float], int, str]]:
    """Return an Ax client's best feasible run at the target fidelity, or the front of those runs.

    Each is its parameters, its metrics, its trial's index and its arm's name. Noisy metrics are
    the model's estimates, and must meet their limits with 95% confidence. The list is empty while
    no such run is feasible. Ax's own `get_best_parameterization` may return a cheap run.
    """
    return best_at_target(client._experiment, generator_spec())
