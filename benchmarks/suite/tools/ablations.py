"""The default method with one policy at a time replaced by the plainest thing that would do."""

from functools import partial
from unittest.mock import patch

from mfbo.methods.auto import first_design, replicate_test, trust
from mfbo.methods.auto.level_choice import LevelChoice, usable_levels
from mfbo.methods.auto.restart_policy import RestartPolicy
from mfbo.methods.auto.trust_region import TrustRegion
from mfbo.methods.parts.design import spread_points
from suite.tools.own import mfbo_loop


def _hypercube(history, count, _):
    return spread_points(history.domain, history.generator(0), count)


def _level_by_score(choice, x, *, stalled):
    """The criterion cannot weigh the top level before that has had a run."""
    usable = usable_levels(choice.batch, choice.levels, x)
    return choice.gains.best_level(x, usable) if choice.counts[-1] else usable[-1]


_REPLACEMENTS = {
    "first design": (first_design, {"_points": _hypercube}),
    "level": (
        LevelChoice,
        {"level": _level_by_score, "run_for": lambda _, found, __: found.point},
    ),
    "trust": (trust, {"levels_to_run": lambda h, _: list(range(h.top + 1)), "judge": lambda *_: 0}),
    "trust region": (TrustRegion, {"_window": lambda *_, **__: None}),
    "restarts": (RestartPolicy, {"restart": lambda _: False}),
    "noise test": (replicate_test, {"propose": lambda *_: False}),
}


def _without(owner, replacements, meter):
    with patch.multiple(owner, **replacements):
        mfbo_loop(meter)


ABLATIONS = {policy: partial(_without, *how) for policy, how in _REPLACEMENTS.items()}
