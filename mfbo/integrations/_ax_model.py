"""Build the model that suits Ax's fidelity parameter and its data."""

from typing import Any

from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.surrogate import submodel_input_constructor
from botorch.models.model import Model

from mfbo.models import FidelityRangeGP, HierarchicalKriging


class ModelForFidelity(Model):
    """Builds a `HierarchicalKriging` on levels, and a `FidelityRangeGP` on a range.

    Ax takes a model's class before it knows the search space.
    """

    _supports_batched_models = False  # Ax then builds one model for each outcome

    def __new__(cls, *, on_range: bool = False, **inputs: Any) -> Any:
        return (FidelityRangeGP if on_range else HierarchicalKriging)(**inputs)


@submodel_input_constructor.register(ModelForFidelity)
def _inputs(_: type, *, model_config: Any, dataset: Any, **arguments: Any) -> dict[str, Any]:
    digest = arguments["search_space_digest"]
    column, values = _fidelity(digest)
    inputs: dict[str, Any] = _data(dataset) | {"fidelity_feature": column, "fidelities": values}
    inputs["bounds"] = dataset.X.new_tensor(digest.bounds).T
    has_two_costs = model_config.model_options.get("cost_count") == 2
    if column in digest.discrete_choices and not (has_two_costs and len(values) > 2):
        return inputs
    low, high = digest.bounds[column]
    if values[-1] not in (low, high):
        raise ValueError(
            f"The target_value of {digest.feature_names[column]!r} lies inside its range. "
            "It is the truth, so make it the lower or the upper bound."
        )
    return inputs | {"on_range": True, "fidelities": [values[0], values[-1]]}


@submodel_input_constructor.register(HierarchicalKriging)
def _kriging_inputs(model_class: type, **arguments: Any) -> dict[str, Any]:
    """Serve a `ModelConfig` that names this class, as a user's own or a saved client's may."""
    inputs = submodel_input_constructor[Model](model_class, **arguments)
    inputs.pop("train_Yvar", None)
    digest = arguments["search_space_digest"]
    if digest.fidelity_features and inputs.get("fidelities") is None:
        inputs["fidelities"] = _fidelity(digest)[1]
    return _data(arguments["dataset"]) | inputs


def _fidelity(digest: SearchSpaceDigest) -> tuple[int, list[float]]:
    """Return the fidelity's column, and its values or its bounds in order towards the target."""
    if len(digest.fidelity_features) != 1:
        raise ValueError(
            f"Exactly one of the parameters {digest.feature_names} must have is_fidelity=True "
            f"and a target_value, but {len(digest.fidelity_features)} have."
        )
    (column,) = digest.fidelity_features
    target = digest.target_values[column]
    values = {*digest.discrete_choices.get(column, digest.bounds[column]), target}
    return column, sorted(sorted(values), key=lambda value: -abs(value - target))


def _data(dataset: Any) -> dict[str, Any]:
    """Return an outcome's runs. In Ax, a result without a standard error has unknown noise."""
    runs = {"train_X": dataset.X, "train_Y": dataset.Y}
    if dataset.Yvar is None or dataset.Yvar.isnan().any():
        return runs | {"noisy": True}
    return runs | {"train_Yvar": dataset.Yvar}
