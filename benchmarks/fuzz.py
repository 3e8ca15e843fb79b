"""Fuzz a reader of users' text: `python fuzz.py output|table|rule [atheris's flags]`.

A reader may refuse with a `ValueError`. Any other exception, and any broken promise, is a finding.
"""

import math
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["mfbo"]):
    import mfbo
    from mfbo.cli.solver_output import parse_outputs
    from mfbo.spec.space import Space
    from mfbo.study import merge  # noqa: F401  (imported late, these two go unmeasured)
    from mfbo.tables import results_file  # noqa: F401

SPACE = {
    "a": mfbo.Real(1e-3, 10, log=True),
    "n": mfbo.Integer(0, 9),
    "kind": mfbo.Choice(["steel", 0.5, None]),
}
FOLDER = Path(tempfile.mkdtemp())
# Coverage cannot see into a regular expression, so the inputs are made of these and of raw bytes.
PIECES = {
    "output": 'f|g|F|=|:| |\n|\r|{|}|[|]|"|\'|,|1|.5|e|-|+|D3|k|nan|tensor(|)|ERROR|null|"f": '
    "| MPa| GPa| (std)|[mm]|\t|# |;",
    "table": 'a|n|kind|f|fidelity|trial_id|lo|hi|steel|,|;|\t|\n|\r|"|0|1|.5|e|308|-|Min|failed| '
    "|\n0,|\n1,|\n,|1,1,steel,lo,|1.001,2,0.5,hi,|\n,2,3,,hi,4,|\n2,1e-3,9,steel,hi,"
    "| (mm)| cm|status|ok",
    "rule": "a|n|kind|<|<=|==|!=|+|-|*|/|//|%|**|^|(|)|,|0|1|.5|e|308|'steel'|`| and |min(|sqrt(| ",
}


def text_of(data, reader):
    pieces = [piece.encode() for piece in PIECES[reader].split("|")]
    return b"".join(pieces[b % len(pieces)] if b > 127 else bytes([b]) for b in data)


def output(data):
    text = text_of(data, "output").decode(errors="replace")
    with suppress(ValueError):
        assert isinstance(parse_outputs(text, ["f", "g"], {"g": "MPa"}).get("f", 0.0), float)
    # Whatever came before, a plain last line counts.
    assert parse_outputs(f"{text}\nsolved\nf = 1.25\n", ["f"])["f"] == 1.25


def table(data):
    header = b"trial_id,a,n,kind,fidelity,f,note\n0,1,1,steel,lo,2\n" * (len(data) % 3 > 0)
    (FOLDER / "runs.csv").write_bytes(header + text_of(data, "table"))
    study = mfbo.Study(SPACE, objective="f", fidelities={"lo": 1, "hi": 2})
    try:
        trials = study.add_results(FOLDER / "runs.csv")
    except ValueError as refusal:
        assert "runs.csv" in str(refusal) and not study.trials
        return
    assert all(trial.value is None or math.isfinite(trial.value) for trial in trials)
    assert study.add_results(FOLDER / "runs.csv") == []


def rule(data):
    try:
        space = Space(SPACE, [text_of(data, "rule").decode(errors="surrogateescape")])
    except ValueError as refusal:
        assert "rule" in str(refusal)
        return
    U = np.array([[0.0, 0.05, 0.1], [0.6, 0.55, 0.5], [1.0, 0.95, 0.9]])
    with np.errstate(all="ignore"):
        kept = space.slack(U, np)[:, 0] <= 0
    # What the search may choose, the study must accept.
    assert all(space.objection(space.numbers(space.decode(u))) is None for u in U[kept])


if __name__ == "__main__":
    warnings.simplefilter("ignore", mfbo.StudyWarning)
    reader = {"output": output, "table": table, "rule": rule}[sys.argv.pop(1)]
    atheris.Setup(sys.argv, reader)
    atheris.Fuzz()
