"""The real simulators against closed forms."""

import numpy as np
import pytest

from mfbo import problems
from mfbo.problems import queues, structures
from mfbo.problems.elasticity import YOUNG
from tests.support.data import tensor
from tests.support.seeds import SHIFT


def test_a_round_hole_has_kirschs_stress_and_the_coarse_mesh_is_rougher():
    plate = problems.get("plate")
    exact = 3 * 100 - 50  # in an infinite plate
    coarse, fine = (plate(dict.fromkeys(plate.space, 0.0), k)["stress"] for k in plate.fidelities)
    assert fine == pytest.approx(exact, rel=0.02) and abs(coarse - exact) > abs(fine - exact)


def test_a_round_holes_stress_rises_to_kirschs_with_every_finer_mesh():
    plate, sizes = problems.get("plate_mesh"), np.geomspace(2, 0.25, 10)
    stresses = [plate(dict.fromkeys(plate.space, 0.0), size)["stress"] for size in sizes]
    assert stresses == sorted(stresses)
    assert stresses[-1] == pytest.approx(3 * 100 - 50, rel=0.005)  # the plate is 20 holes wide


def test_a_bracket_of_even_height_bends_like_a_timoshenko_beam():
    bracket, height = problems.get("bracket"), 40.0
    length, load = structures.BRACKET_LENGTH, structures.BRACKET_LOAD
    area = structures.BRACKET_THICKNESS * height
    inertia = area * height**2 / 12
    shear = 1.2 * load * length * 2.6 / (YOUNG * area)
    run = bracket(dict.fromkeys(bracket.space, height))
    assert run["mass"] == pytest.approx(7.85e-6 * area * length)
    assert run["deflection"] == pytest.approx(
        load * length**3 / (3 * YOUNG * inertia) + shear, rel=0.005
    )
    assert run["stress"] == pytest.approx(load * length * height / 2 / inertia, rel=0.03)


def test_the_simulated_factory_has_the_cycle_time_of_a_jackson_network():
    visits = np.array([1, 1, 1, 2, 3, 3, 3, 1, 2, 1, 1, 1])
    rates = visits * np.linspace(5.05, 9, 12)
    simulated = queues.fab_cycle_time(rates, 30_000, np.random.default_rng(SHIFT))
    assert simulated == pytest.approx((visits / (rates - visits)).sum(), rel=0.01)  # 4 deviations


def test_the_two_queues_have_the_cost_of_a_long_independent_simulation():
    value = problems.get("tandem_queues").evaluate(tensor([1.4, 1.4]), seed=SHIFT)
    assert float(value) == pytest.approx(63.41, abs=0.12)  # 4 deviations of one run


@pytest.mark.parametrize(
    ("number", "mean", "deviation"), [(5, 0, 0.9), (7, 0.9, 0.09), (9, 9, 28.6)]
)
def test_the_random_errors_of_mfb_have_their_published_sizes(number, mean, deviation):
    errors = problems.get(f"mrso_f{number}_d10").evaluate(
        tensor([[0] * 10] * 20_000), "low", seed=SHIFT
    )
    assert float(errors.mean()) == pytest.approx(mean, abs=0.03 * deviation)
    assert float(errors.std()) == pytest.approx(deviation, rel=0.05)
