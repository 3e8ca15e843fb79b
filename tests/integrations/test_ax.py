import numpy as np
import pytest
from ax.api.client import Client
from ax.core import ChoiceParameter, Experiment, ParameterType, RangeParameter, SearchSpace
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy

from mfbo.acquisitions import LogMultiFidelityEHVI, LogMultiFidelityEI, LogVFEEI
from mfbo.integrations.ax import best_trials, generator_spec
from tests.support.data import forrester, tilted
from tests.support.seeds import SHIFT


def suggestion(coarse, fine, fine_runs=(0.1, 0.5, 0.9), kind=LogVFEEI, limits=()):
    """Return the design that Ax asks for next, and whether that is on the fine mesh."""
    options = {"is_ordered": True, "is_fidelity": True, "target_value": fine, "sort_values": True}
    mesh = ChoiceParameter("mesh", ParameterType.FLOAT, [coarse, fine], **options)
    space = SearchSpace([RangeParameter("x", ParameterType.FLOAT, 0, 1), mesh])
    node = GenerationNode(name="mfbo", generator_specs=[generator_spec(kind, costs=[1, 1.5])])
    client = Client(random_seed=SHIFT)
    client.set_experiment(Experiment(space, name="forrester"))
    client.configure_optimization(objective="-loss", outcome_constraints=limits)
    client.set_generation_strategy(GenerationStrategy(nodes=[node]))
    runs = [(x / 10, coarse, tilted) for x in range(11)] + [(x, fine, forrester) for x in fine_runs]
    for x, size, loss in runs:
        client.complete_trial(
            client.attach_trial({"x": x, "mesh": size}),
            {"loss": (loss(x), 0.0), **({"size": (5 + x, 0.0)} if limits else {})},
        )
    (design,) = client.get_next_trials(max_trials=1).values()
    return design["x"], design["mesh"] == fine


def test_axs_target_is_the_truth_even_where_it_is_the_smallest_value():
    x, is_fine = suggestion(coarse=1.0, fine=4.0)
    assert suggestion(coarse=4.0, fine=1.0) == (pytest.approx(x, abs=0.01), is_fine)


def test_a_target_that_has_no_run_yet_gets_one():
    assert suggestion(4.0, 1.0, fine_runs=(), kind=LogMultiFidelityEI)[1]


def test_axs_direction_and_outcome_constraints_reach_the_defaults_criterion():
    options = {"fine_runs": (0.0, 0.25, 0.4, 0.6, 0.85, 1.0), "kind": LogMultiFidelityEI}
    assert suggestion(1.0, 4.0, **options)[0] == pytest.approx(0.757, abs=0.03)
    assert suggestion(1.0, 4.0, limits=["size <= 5.5"], **options)[0] == pytest.approx(
        0.14, abs=0.06
    )


def client_of(fidelity, objective, kind=LogMultiFidelityEI):
    space = SearchSpace([RangeParameter("x", ParameterType.FLOAT, 0, 1), fidelity])
    node = GenerationNode(name="mfbo", generator_specs=[generator_spec(kind, costs=[1, 4])])
    client = Client(random_seed=SHIFT)
    client.set_experiment(Experiment(space, name="test"))
    client.configure_optimization(objective=objective)
    client.set_generation_strategy(GenerationStrategy(nodes=[node]))
    return client


def two_meshes():
    options = {"is_ordered": True, "is_fidelity": True, "target_value": 1.0, "sort_values": True}
    return ChoiceParameter("mesh", ParameterType.FLOAT, [0.0, 1.0], **options)


def search(client, simulate, start, rounds):
    for design in start:
        client.complete_trial(client.attach_trial(design), simulate(**design))
    for _ in range(rounds):
        for index, design in client.get_next_trials(max_trials=1).items():
            client.complete_trial(index, simulate(**design))


START = [{"x": x / 5, "mesh": 0.0} for x in range(6)] + [{"x": x, "mesh": 1.0} for x in (0.1, 0.9)]


def test_results_without_a_standard_error_are_not_interpolated():
    random, client = np.random.default_rng(SHIFT), client_of(two_meshes(), "-loss")
    grid = np.linspace(0, 1, 30).tolist()
    start = [{"x": x, "mesh": mesh} for x in grid for mesh in (0.0, 1.0)]
    search(client, lambda x, mesh: {"loss": 3 * x + random.normal(0, 0.3)}, start, rounds=1)
    predictions = client.predict([{"x": x, "mesh": 1.0} for x in grid])
    errors = [own["loss"][0] - 3 * x for own, x in zip(predictions, grid, strict=True)]
    assert np.sqrt(np.mean(np.square(errors))) < 0.2  # interpolation gives the noise's 0.3


@pytest.mark.parametrize("kind", [LogMultiFidelityEHVI, LogMultiFidelityEI])
def test_two_objectives_give_a_front_and_not_the_best_sum(kind):
    def simulate(x, mesh):
        bias = 0.1 * (1 - mesh)
        return {"loss": ((x - 0.2) ** 2 + bias, 0.0), "mass": ((x - 0.8) ** 2 + bias, 0.0)}

    client = client_of(two_meshes(), "-loss, -mass", kind)
    search(client, simulate, START, rounds=6)
    inner = [design["x"] for design, *_ in best_trials(client) if 0.15 < design["x"] < 0.85]
    assert len(inner) >= 3 and max(inner) - min(inner) > 0.2


def test_a_range_of_fidelities_is_searched_and_the_best_run_is_at_its_target():
    def simulate(x, mesh):
        return {"loss": ((x - 0.4) ** 2 - (1 - mesh), 0.0)}  # cheap runs look better

    mesh = RangeParameter("mesh", ParameterType.FLOAT, 0, 1, is_fidelity=True, target_value=1.0)
    client = client_of(mesh, "-loss")
    search(client, simulate, START, rounds=6)
    ((design, metrics, _, _),) = best_trials(client)
    assert design["mesh"] == 1 and 0 <= metrics["loss"] < 0.01
