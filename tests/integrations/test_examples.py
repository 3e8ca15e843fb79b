import runpy
import subprocess
import sys
from pathlib import Path

from mfbo.acquisitions import LogMultiFidelityEI
from mfbo.models import HierarchicalKriging

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_scikit_learn_example_finds_an_accurate_machine():
    assert runpy.run_path(EXAMPLES / "tune_sklearn.py")["search"].best_score_ > 0.96


def test_the_optuna_example_trains_to_a_small_loss():
    assert runpy.run_path(EXAMPLES / "tune_optuna.py")["study"].best_value < 0.01  # untrained: 4


def test_ax_minimizes_with_our_model_and_acquisition_and_can_save_them(tmp_path):
    example = runpy.run_path(EXAMPLES / "ax_generator.py")
    client = example["client"]
    generator = client._generation_strategy.adapter.generator
    assert isinstance(generator.surrogate.model, HierarchicalKriging)
    assert (
        generator.botorch_acqf_class is LogMultiFidelityEI
        and example["simulate"](**example["best"]) < -5.9
    )
    client.save_to_json_file(str(tmp_path / "ax.json"))
    assert type(client).load_from_json_file(str(tmp_path / "ax.json")).get_next_trials(1)


def test_without_its_extra_an_import_names_what_to_install():
    script = """
import importlib, sys
sys.modules.update(dict.fromkeys(["optuna", "sklearn", "ax", "matplotlib"]))
for name in ["integrations.optuna", "integrations.sklearn", "integrations.ax", "report"]:
    try:
        importlib.import_module("mfbo." + name)
    except ImportError as error:
        print(error)
"""
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    for line, extra in zip(lines, ["optuna", "sklearn", "ax", "report"], strict=True):
        assert f"mfbo-torch[{extra}]" in line
