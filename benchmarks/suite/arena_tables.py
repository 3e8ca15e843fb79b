"""The arena's results as tables and a picture."""

from statistics import geometric_mean

import numpy as np
from matplotlib.figure import Figure

from suite.arena_problems import TASKS, USELESS, USELESS_FOR
from suite.cache import ROOT, table
from suite.verdicts import gather

PLAIN = "plain loop"


def cost(results, tool, name):
    """The geometric mean over the seeds that finished, in which a miss counts twice the budget."""
    counted = [
        run["cost"] if run["outcome"] == "reached" else 2 * TASKS[name].budget
        for run in gather(results, f"{tool}/{name}")
        if run["outcome"] in ("reached", "missed")
    ]
    return geometric_mean(counted) if counted else None


def cell(results, tool, name):
    runs = gather(results, f"{tool}/{name}")
    outcomes = [run["outcome"] for run in runs]
    reached, finished = (
        outcomes.count("reached"),
        outcomes.count("reached") + outcomes.count("missed"),
    )
    if not finished:
        return f"{outcomes[0].partition(':')[0]} at {runs[0]['cost']:.0f}" if runs else "-"
    rest = f", {len(runs) - finished} unfinished" * (finished < len(runs))
    return f"{cost(results, tool, name):.1f} ({reached}/{finished}{rest})"


def ratio(results, tool, peer, names):
    """Over those of the problems that the peer finished, and how many they are."""
    pairs = [(cost(results, tool, name), cost(results, peer, name)) for name in names]
    ratios = [ours / theirs for ours, theirs in pairs if ours and theirs]
    return f"{geometric_mean(ratios):.2f} ({len(ratios)})" if ratios else "-"


def cost_table(results, tools):
    rows, columns = [], [tools[0], PLAIN, *tools[1:]]
    for name, task in TASKS.items():
        best = min(filter(None, (cost(results, peer, name) for peer in tools[1:])))
        cells = [cell(results, tool, name) for tool in columns]
        rows.append([name, task.dim, *cells, f"{cost(results, 'mfbo', name) / best:.2f}"])
    for tool in columns[:2]:
        ratios = [ratio(results, tool, peer, TASKS) for peer in tools[1:]]
        rows.append([f"**{tool} / peer** (problems)", "", "", "", *ratios, ""])
    return table(["problem", "inputs", *columns, "mfbo / best peer"], rows)


def useless_table(results):
    tools = ["top only", *USELESS]
    rows = [[name, *(cell(results, tool, name) for tool in tools)] for name in USELESS_FOR]
    ratios = [ratio(results, kind, "top only", USELESS_FOR) for kind in USELESS]
    return table(["problem", *tools], [*rows, ["**over top only** (problems)", "", *ratios]])


def time_table(results, tools):
    def milliseconds(tool, name):
        runs = gather(results, f"{tool}/{name}")
        count = sum(run["suggestions"] for run in runs)
        return f"{1e3 * sum(run['seconds'] for run in runs) / count:.0f}" if count else "-"

    return table(
        ["problem", *tools], [[name, *(milliseconds(t, name) for t in tools)] for name in TASKS]
    )


def tables(results, tools):
    return {
        "cost": cost_table(results, tools),
        "useless": useless_table(results),
        "time": time_table(results, tools),
    }


def plot(results, tools):
    figure = Figure(figsize=(13, 10), layout="constrained")
    panels, lines = figure.subplots(4, 4).flatten(), {}
    styles = ["-", ":", "--", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (1, 3))]
    for axes, (name, task) in zip(panels, TASKS.items(), strict=False):
        costs = np.linspace(0, task.budget, 300)
        for index, (tool, style) in enumerate(zip(tools, styles, strict=True)):
            if runs := gather(results, f"{tool}/{name}"):
                gaps = np.median([_gaps(run, costs) for run in runs], axis=0)
                look = (
                    {"color": "black", "lw": 2.4}
                    if tool == "mfbo"
                    else {"color": f"C{index - 1}", "lw": 1.6}
                )
                (lines[tool],) = axes.plot(costs, gaps.clip(0.005), ls=style, **look)
        axes.set(title=name, yscale="log", xlim=(0, task.budget), ylim=(0.004, 3))
    for axes in panels[len(TASKS) :]:
        axes.axis("off")
    panels[len(TASKS)].legend(lines.values(), lines, loc="center", handlelength=4)
    figure.supxlabel("cost, in top runs")
    figure.supylabel("median gap to the optimum, as a share of the way from it to the median")
    figure.savefig(ROOT / "docs" / "images" / "arena.png", dpi=80)


def _gaps(run, costs):
    """Nothing is known of a run beyond where it was stopped."""
    at, gaps = np.array([(0, np.inf), *run["curve"]]).T
    known = (costs <= run["cost"]) | (run["outcome"] in ("reached", "missed"))
    return np.where(known, gaps[np.searchsorted(at, costs, side="right") - 1], np.nan)
