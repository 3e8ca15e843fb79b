"""Every acquisition class, built from a model and the options that all of them share."""

import re
from functools import partial

from botorch.models import ModelListGP

from mfbo import acquisitions as acq

PRICED = ["VFEEI", "VFLCB", "VFCLCB", "VFPI", "AugmentedEI", "MultiFidelityEI"]


def needs(name):
    return {"costs": [1.0, 3.0]} if name.removeprefix("Log") in PRICED else {}


def constrained(criterion, model, constraint=None, **options):
    both = ModelListGP(model, constraint or model)
    return acq.VFCLCB(both, costs=[1.0, 3.0], criterion=criterion, penalty=10, **options)


ON_KRIGING = [name for name in acq.__all__ if not re.search("Curve|EHVI", name)]
CRITERIA = {name: partial(getattr(acq, name), **needs(name)) for name in ON_KRIGING}
CRITERIA["VFEEI-D"] = partial(CRITERIA["LogVFEEI"], distance=False)
CRITERIA["power 3"] = partial(acq.LogGeneralizedEI, power=3)
CONSTRAINED = {f"VFCLCB {name}": partial(constrained, name) for name in ("objective", "constraint")}
CONSTRAINED["LogMultiFidelityEI with limits"] = lambda model, **options: acq.LogMultiFidelityEI(
    ModelListGP(model, model, model),
    costs=[1.0, 3.0],
    constraints={1: (None, 1.5), 2: (-1.0, 1.8)},
    **options,
)
