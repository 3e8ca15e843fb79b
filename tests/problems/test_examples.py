import runpy
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_brackets_front_trades_mass_for_stiffness_within_the_stress_limit():
    front = [
        trial.outputs for trial in runpy.run_path(EXAMPLES / "bracket_front.py")["result"].front
    ]
    assert len(front) >= 4 and all(run["stress"] <= 250 for run in front)
    # The least mass for 2.2 mm is 1.740 kg, and a beam's deflection falls with its mass cubed.
    assert min(run["mass"] * (run["deflection"] / 2.2) ** (1 / 3) for run in front) < 1.82


def test_the_bracket_is_found_on_a_range_of_mesh_sizes():
    result = runpy.run_path(EXAMPLES / "bracket_mesh.py")["result"]
    assert result.feasible and result.value < 1.78  # COBYQA on the finest mesh gives 1.739
    assert len({trial.fidelity for trial in result.trials}) > 3
