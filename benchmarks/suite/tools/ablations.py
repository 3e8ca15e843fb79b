"""The default method with one rule at a time replaced by the plainest thing that would do."""

from functools import partial
from unittest.mock import patch

from mfbo.methods.auto import replicate_test, trust
from mfbo.methods.auto.fidelity_choice import FidelityChoice
from mfbo.methods.auto.region import Region
from mfbo.methods.auto.restarts import Restarts
from suite.tools.own import mfbo_loop

_REPLACEMENTS = {
    "lead": (FidelityChoice, {"_is_higher_due": lambda choice: not choice.has_climbed}),
    "trust": (trust, {"misleading_places": lambda *_: []}),
    "trust region": (Region, {"_reach": lambda _: 1.0}),
    "restarts": (Restarts, {"may_end": lambda _: False}),
    "noise test": (replicate_test, {"propose": lambda *_: False}),
}


def _without(owner, replacements, meter):
    with patch.multiple(owner, **replacements):
        mfbo_loop(meter)


ABLATIONS = {rule: partial(_without, *how) for rule, how in _REPLACEMENTS.items()}
