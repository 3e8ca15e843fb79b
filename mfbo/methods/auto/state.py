"""What the default method keeps between calls."""

from dataclasses import dataclass
from typing import get_type_hints

from mfbo.methods.auto import replicate_test, trust
from mfbo.methods.auto.models import ModelState
from mfbo.methods.auto.restart_policy import RestartState
from mfbo.methods.protocol import State


@dataclass
class AutoState:
    """What each policy keeps between calls. None of it is needed: the runs imply a fair guess."""

    trust: trust.TrustState
    restarts: RestartState
    noise: replicate_test.NoiseState
    fits: ModelState
    search: State

    @classmethod
    def load(cls, state: State) -> "AutoState":
        kinds = get_type_hints(cls)
        loaded = cls(**{name: kind(**state.get(name, {})) for name, kind in kinds.items()})
        loaded.noise.noisy = state.get("noisy")
        return loaded

    def dump(self) -> State:
        """Return plain data, with the verdict on noise where the study looks for it."""
        parts = {name: getattr(part, "__dict__", part) for name, part in vars(self).items()}
        return {**parts, "noisy": self.noise.noisy}
