"""The command line. A user's error is one message and exit code 2."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import mfbo
from mfbo.cli import commands


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mfbo", description="Find the best design at the least total cost."
    )
    parser.add_argument("--version", action="version", version=f"mfbo {mfbo.__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, file: str | None = None) -> argparse.ArgumentParser:
        subparser = subparsers.add_parser(name, help=purpose, description=purpose)
        if file:
            subparser.add_argument("file", type=Path, help=file)
        return subparser

    stored, results = "the study's .db file, or its study file", "past runs, as CSV, TSV or xlsx"
    demo = command("demo", "optimize a finite-element model on two meshes")
    demo.add_argument("--seed", type=int, default=0, metavar="N")
    init = command("init", "write a study file and a solver to start from")
    init.add_argument("folder", type=Path, nargs="?", default=Path())
    run = command(
        "run", "run a solver until the budget is spent; run again, it resumes", "a study file"
    )
    run.add_argument("--workers", type=int, metavar="N", help="runs at once")
    run.add_argument(
        "--storage", type=Path, metavar="FILE", help="by default NAME.db beside the study file"
    )
    run.add_argument(
        "--old-runs",
        choices=["keep", "discard"],
        help="whether the runs from before a change of the solver still count",
    )
    check = command(
        "check", "run the solver once, storing nothing, and show what was read", "a study file"
    )
    check.add_argument("--fidelity", metavar="NAME", help="by default the cheapest")
    command("cancel", "end a study's jobs in the queue, and withdraw their trials", stored)
    suggest = command("suggest", "print the next designs to run, as CSV", "a study file")
    suggest.add_argument("-n", type=int, default=1, help="how many")
    suggest.add_argument("--fidelity", metavar="NAME", help="of all; by default each its own")
    for subparser in (run, suggest):
        subparser.add_argument("--seed", type=int, metavar="N")
    retract = command("retract", "take back wrong results, which the search then forgets", stored)
    accept = command("accept", "say that a value which the study asked about is real", stored)
    for subparser in (retract, accept):
        subparser.add_argument("ids", type=int, nargs="+", metavar="ID")
    status = command("status", "show the best design so far, and what was spent", stored)
    export = command("export", "print all trials as CSV", stored)
    export.add_argument(
        "--model", type=Path, metavar="OUT", help="write the surrogate, as .py, .onnx or .fmu"
    )
    fit = command(
        "fit", "store a table of runs, and show how well a surrogate fits", "a study file"
    )
    fit.add_argument("--results", type=Path, metavar="FILE", help=results, required=True)
    validate = command(
        "validate", "show the surrogate's errors on runs that it has not seen", stored
    )
    validate.add_argument(
        "holdout", type=Path, nargs="?", help="such runs; by default its own, in turn"
    )
    predict = command(
        "predict", "print each output's mean and deviation at designs, as CSV", stored
    )
    predict.add_argument("points", type=Path, help="the designs, as CSV, TSV or xlsx")
    for subparser in (export, predict):
        subparser.add_argument(
            "-o", "--output", type=Path, metavar="OUT", help="a .csv, .tsv or .xlsx file to write"
        )
    report = command("report", "write one self-contained HTML page", stored)
    report.add_argument("-o", "--output", type=Path, default=Path("report.html"), metavar="OUT")
    for subparser in (run, suggest, status, export, report, predict, validate):
        subparser.add_argument("--results", type=Path, metavar="FILE", help=results)
    for subparser in (run, suggest, report, predict, fit, validate):
        subparser.add_argument("--device", metavar="NAME", help="for the model, such as cuda")
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = vars(_parser().parse_args(argv))
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")  # whatever the locale
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", mfbo.StudyWarning)
            warnings.showwarning = _show_warning
            code = getattr(commands, arguments.pop("command"))(**arguments)
        sys.stdout.flush()
        return code
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, OSError, ImportError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        print(f"mfbo: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
