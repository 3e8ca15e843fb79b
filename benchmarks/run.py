"""Run a benchmark. It resumes from `results/`, and most write their tables into `docs/evidence`."""

import argparse
import importlib
import warnings

import suite  # noqa: F401  (first: it pins the threads)

SUITES = {
    "traces": "whether any proposal differs from those of a commit",
    "slowdown": "the time of a suggestion over that of a commit",
    "quick": "the working tree's cost over the stored baseline's: PART leaves a rule out",
    "arena": "the default method beside scripts and Optuna: PART is design or confirmation",
    "cases": "a linear error, a range's useless end, and min_gain",
    "classic": "the same on thirteen classic problems, beside more peers",
    "fronts": "several objectives",
    "ranges": "a range of fidelities",
    "tolerances": "design to a reliability: PART may be speed or ngspice",
    "calibration": "PART is design, confirmation, more-wild, nist or speed",
    "tables_of_rows": "the best row of real tables: PART may be speed",
    "surrogates": "the error of a surrogate: PART may be refine",
    "tuning": "PART is real, or design or confirmation for the public learning curves",
    "papers": "the five papers' experiments: PART may be full",
    "accuracy": "the model's error beside BoTorch's",
    "coverage": "how often the error bars hold",
    "workers": "one worker against eight: PART is sleeping or simulated",
    "large_batches": "batches of 256 beside BoTorch's TuRBO",
    "speed": "times beside the peers': PART names one table",
}

if __name__ == "__main__":
    listing = "\n".join(f"  {name:16}{purpose}" for name, purpose in SUITES.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("suite", choices=SUITES, metavar="SUITE")
    parser.add_argument("part", nargs="?", metavar="PART")
    parser.add_argument("--only", default="", help="a pattern for tool/problem/seed")
    parser.add_argument("--again", action="store_true", help="forget mfbo's own results first")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument(
        "--against", default="HEAD", help="traces, slowdown: the commit to compare with"
    )
    parser.add_argument("--resume", action="store_true", help="quick: go on with the last call")
    parser.add_argument("--save", action="store_true", help="quick: make this the baseline")
    parser.add_argument("--yahpo", help="tuning: a copy of the repository slds-lmu/yahpo_data")
    parser.add_argument("--dpl", help="tuning: a copy of the repository releaunifreiburg/DPL")
    parser.add_argument("--data", help="the folder of public data, where a suite needs one")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    importlib.import_module(f"suite.{arguments.suite}").main(arguments)
