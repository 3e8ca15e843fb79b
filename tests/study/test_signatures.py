"""The options that editors and type checkers see."""

import ast
import inspect

import pytest

import mfbo
from mfbo.execution.run_options import RunOptions
from mfbo.spec.settings import Settings


def written_defaults(function):
    """Read the options from the source, as an editor does."""
    definition = ast.parse(inspect.cleandoc("\n" + inspect.getsource(function))).body[0]
    assert definition.args.kwarg is None
    pairs = zip(definition.args.kwonlyargs, definition.args.kw_defaults, strict=True)
    return {name.arg: default and ast.unparse(default) for name, default in pairs}


def test_a_study_and_its_run_spell_out_the_options_that_they_pass_on():
    own = {"storage": "None", "device": "None"}
    assert written_defaults(mfbo.Study.__init__) == written_defaults(Settings.__init__) | own
    run = written_defaults(RunOptions.__init__) | {"budget": "None", "failure_values": "None"}
    assert written_defaults(mfbo.Study.run) | {"pool": "None"} == run


@pytest.mark.parametrize("function", [mfbo.minimize, mfbo.maximize, mfbo.calibrate])
def test_one_call_spells_out_the_options_of_a_study_and_its_run(function):
    expected = written_defaults(mfbo.Study.__init__) | written_defaults(mfbo.Study.run)
    del expected["direction"]
    if function is mfbo.calibrate:
        del expected["objective"]
        expected["measured"] = None
    assert written_defaults(function) == expected


def test_a_misspelt_option_is_refused_with_the_nearest_name():
    with pytest.raises(TypeError, match=r"minimize\(\) has no argument 'budgte'.*'budget'"):
        mfbo.minimize(abs, {"a": (0, 1)}, budgte=5)
