"""Ax's `Acquisition`, with the criterion that suits its objectives and its fidelity."""

from dataclasses import replace
from typing import Any

import numpy as np
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from botorch.exceptions import UnsupportedError
from torch import Tensor

from mfbo.acquisitions import LogMultiFidelityEHVI, LogMultiFidelityEI, LogVFEEI
from mfbo.acquisitions.view import OutputView

_PLACES = 5  # at which a range of fidelities is tried, with its two ends


class AcquisitionForProblem(Acquisition):
    """Replaces the default criterion where it cannot serve, and refuses any other that cannot."""

    _objective_weights: Tensor

    def optimize(self, n: int, search_space_digest: Any, **options: Any) -> tuple[Any, Any, Any]:
        """Search a range at a few fidelities. A free search ends just short of the target."""
        digest = search_space_digest
        if not OutputView(self._model).is_range:
            return super().optimize(n, digest, **options)
        (column,) = digest.fidelity_features
        low, high = digest.bounds[column]
        places = np.linspace(low, high, _PLACES)
        if allowed := digest.discrete_choices.get(column):
            places = np.take(allowed, np.abs(places[:, None] - allowed).argmin(-1))
        digest = replace(
            digest,
            ordinal_features=sorted({*digest.ordinal_features, column}),
            discrete_choices={**digest.discrete_choices, column: np.unique(places).tolist()},
        )
        # Rounding comes last, since Ax refuses a candidate that it has moved off those places.
        rounding = options.pop("rounding_func", None)
        candidates, values, weights = super().optimize(n, digest, **options)
        return rounding(candidates) if rounding else candidates, values, weights

    def _update_objective_thresholds(self, torch_opt_config: Any) -> None:
        """Keep the user's thresholds alone. Ax would infer the others from cheap runs too."""

    def _construct_botorch_acquisition(
        self, botorch_acqf_class: type, botorch_acqf_options: dict[str, Any], model: Any
    ) -> Any:
        kind = self._suitable(botorch_acqf_class, model)
        if kind is not LogMultiFidelityEHVI:
            return super()._construct_botorch_acquisition(kind, botorch_acqf_options, model)
        self._objective_weights = self._objective_weights.sign()  # as Ax's thresholds have it
        criterion = super()._construct_botorch_acquisition(kind, botorch_acqf_options, model)
        self._objective_thresholds = criterion.signs * criterion.ref_point  # Ax records them
        return criterion

    def _suitable(self, kind: type, model: Any) -> type:
        weights = self._objective_weights  # objectives x outcomes
        if len(weights) == 1:
            is_plain = self._outcome_constraints is None and not OutputView(model).is_range
            needs_ei = kind is LogMultiFidelityEHVI or (kind is LogVFEEI and not is_plain)
            return LogMultiFidelityEI if needs_ei else kind
        if kind not in (LogVFEEI, LogMultiFidelityEI, LogMultiFidelityEHVI):
            raise UnsupportedError(
                f"{kind.__name__} takes one objective, but the experiment has {len(weights)}. "
                "For a front, use LogMultiFidelityEHVI."
            )
        if weights.count_nonzero() > len(weights):
            raise UnsupportedError(
                "Each of several objectives must be one metric. "
                "Report the weighted sum as a metric of its own."
            )
        return LogMultiFidelityEHVI
