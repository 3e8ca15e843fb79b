"""Population search as batched tensor code."""

from mfbo.optim.acqf import optimize_acqf_population
from mfbo.optim.population import PopulationSearch, SearchResult
from mfbo.optim.pso import PSO
from mfbo.optim.slime import ISMA, SMA

__all__ = ["ISMA", "PSO", "SMA", "PopulationSearch", "SearchResult", "optimize_acqf_population"]
