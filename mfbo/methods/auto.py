from dataclasses import dataclass
from mfbo.methods.infill import VFEEI
@dataclass(frozen=True, kw_only=True)
class Auto(VFEEI):
    name = "auto"
