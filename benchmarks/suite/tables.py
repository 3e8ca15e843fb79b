"""Summarize runs over seeds, and write tables into the manual."""

import re
from statistics import geometric_mean, mean, stdev

import numpy as np

from suite.cache import ROOT, commit


def by_seed(results, prefix):
    """The rows of one experiment, by their seeds."""
    keys = (key.rpartition("/") for key in results)
    return {seed: results[f"{own}/{seed}"] for own, _, seed in keys if own == prefix}


def gather(results, prefix):
    return list(by_seed(results, prefix).values())


def costs(results, tool, name, problem):
    """The cost to the target by seed. A miss or a failure counts twice the budget."""
    return {
        seed: run["cost"] if run["outcome"] == "reached" else 2 * problem.budget
        for seed, run in by_seed(results, f"{tool}/{name}").items()
        if not run["outcome"].startswith(("unfinished", "stopped"))
    }


def mean_cost(results, tool, name, problem):
    found = costs(results, tool, name, problem)
    return geometric_mean(found.values()) if found else None


def cost_cell(results, tool, name, problem):
    """The geometric mean of the cost, and how many of the finished runs reached the target."""
    runs, finished = gather(results, f"{tool}/{name}"), costs(results, tool, name, problem)
    if not finished:
        return f"{runs[0]['outcome'].partition(':')[0]} at {runs[0]['cost']:.0f}" if runs else "-"
    reached = sum(run["outcome"] == "reached" for run in runs)
    rest = f", {len(runs) - len(finished)} unfinished" * (len(finished) < len(runs))
    return f"{geometric_mean(finished.values()):.1f} ({reached}/{len(finished)}{rest})"


def log_ratios(results, tool, other, problems):
    """For each problem that both have run, ln of the ratios of their costs on the same seeds."""
    pairs = ([costs(results, t, *problem) for t in (tool, other)] for problem in problems.items())
    found = [np.log([a[seed] / b[seed] for seed in a if seed in b]) for a, b in pairs]
    return [own for own in found if len(own)]


def interval(logs, draws=2000):
    """The geometric mean and its 95% bootstrap interval. It resamples problems, then seeds."""
    rng = np.random.default_rng(0)
    problems = rng.integers(len(logs), size=(draws, len(logs)))
    means = np.array([rng.choice(own, (draws, len(own))).mean(1) for own in logs])
    resampled = means[problems, rng.integers(draws, size=problems.shape)].mean(1)
    return np.exp([mean(map(np.mean, logs)), *np.quantile(resampled, [0.025, 0.975])])


def ratio_cell(results, tool, other, problems):
    """One tool's cost over another's, with the number of problems if that is not all of them."""
    if not (logs := log_ratios(results, tool, other, problems)):
        return "-"
    count = f", on {len(logs)}" * (len(logs) < len(problems))
    return "{:.2f} ({:.2f} to {:.2f}{})".format(*interval(logs), count)


def standard_error(values):
    return stdev(values) / len(values) ** 0.5 if len(values) > 1 else 0


def spread(values, digits=3):
    """The mean and its standard error."""
    return f"{mean(values):.{digits}g} ± {standard_error(values):.2g}" if values else "not run"


def verdict(values, paper):
    """Judge a figure where less is better by the standard error of our mean."""
    lag, error = mean(values) - paper, standard_error(values)
    if lag < -2 * error:
        return "beaten"
    return "met" if lag <= error else "near" if lag <= 2 * error else "**missed**"


def table(header, rows):
    """Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_sections(page, sections, results=None):
    """Print tables, and put each between a page's `<!-- name -->` and `<!-- end -->` marks.

    A table names the commits that made its `results`, or else the present one.
    """
    commits = {row["commit"] for row in (results or {}).values() if "commit" in row}
    note = f"Measured at {' and '.join(sorted(commits)) or commit()}."
    path = ROOT / "docs" / "evidence" / page
    for name, text in sections.items():
        print(text, end="\n\n", flush=True)
        before, start, rest = path.read_text().partition(f"<!-- {name} -->\n")
        if not start:
            raise ValueError(f"{path} has no section {name!r}.")
        after = re.sub(r".*?(?=<!-- end -->)", "", rest, count=1, flags=re.DOTALL)
        path.write_text(f"{before}{start}{text}\n\n{note}\n{after}")
