"""Our model and `LogMultiFidelityEI` in Ax's modular BoTorch generator. Needs the `ax` extra."""

import math

from ax.api.client import Client
from ax.core import ChoiceParameter, Experiment, ParameterType, RangeParameter, SearchSpace
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy

from mfbo.acquisitions import LogMultiFidelityEI
from mfbo.integrations.ax import best_trials, generator_spec


def simulate(x, mesh):
    value = (6 * x - 2) ** 2 * math.sin(12 * x - 4)
    return value if mesh == 1 else 0.5 * value + 10 * (x - 0.5) - 5


mesh = ChoiceParameter(
    "mesh",
    ParameterType.FLOAT,
    [0.0, 1.0],
    is_ordered=True,
    is_fidelity=True,
    target_value=1.0,
    sort_values=True,
)
space = SearchSpace([RangeParameter("x", ParameterType.FLOAT, 0, 1), mesh])
node = GenerationNode(
    name="mfbo", generator_specs=[generator_spec(LogMultiFidelityEI, costs=[1.0, 4.0])]
)

client = Client(random_seed=0)
client.set_experiment(Experiment(space, name="forrester"))
client.configure_optimization(objective="-loss")
client.set_generation_strategy(GenerationStrategy(nodes=[node]))

runs = [{"x": x / 5, "mesh": 0.0} for x in range(6)] + [
    {"x": x, "mesh": 1.0} for x in (0.1, 0.5, 0.9)
]
for design in runs:
    client.complete_trial(client.attach_trial(design), {"loss": (simulate(**design), 0.0)})
for _ in range(10):
    for index, design in client.get_next_trials(max_trials=1).items():
        client.complete_trial(index, {"loss": (simulate(**design), 0.0)})
((best, metrics, _, _),) = best_trials(client)  # Ax's own best point may be a cheap run
print(best, f"loss {metrics['loss']:.3f}")
