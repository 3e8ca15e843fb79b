"""What keeps a panel legible, whatever the names and the values."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullFormatter

from mfbo.study.summary import shown

_APART = 3.0  # times the range of all other values, from which one is an outlier
_ROOM = 44  # characters of tick labels that fit side by side under a panel


def text(value: Any) -> str:
    """Return a value as a label, in which Matplotlib reads no formula between dollar signs."""
    words = shown(value)
    return (words if len(words) <= 48 else f"{words[:47]}…").replace("$", r"\$")


def legend(axes: Axes) -> None:
    """Put the legend above the panel, where it covers nothing."""
    labels = axes.get_legend_handles_labels()[1]
    axes.legend(
        fontsize="small",
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=min(max(54 // (max(map(len, labels), default=0) + 4), 1), 3),
        frameon=False,
        columnspacing=0.8,
        handletextpad=0.3,
    )


def without_outliers(values: np.ndarray) -> np.ndarray:
    """Return values in order, less the few at either end that lie far from all the rest."""
    kept = np.sort(values[np.isfinite(values)])
    for count in range(min(len(kept) // 10 + 1, len(kept) - 3), 0, -1):
        if kept[-count] - kept[-count - 1] > _APART * (kept[-count - 1] - kept[0]) > 0:
            return kept[:-count]
        if kept[count] - kept[count - 1] > _APART * (kept[-1] - kept[count]) > 0:
            return kept[count:]
    return kept


def fence(axes: Axes, which: str, values: np.ndarray, *shown_too: float) -> None:
    """End the axis "x" or "y" before any outliers among the values, and say so in its label."""
    kept = np.append(without_outliers(values), shown_too)
    low = kept.min(initial=np.inf)
    high = kept.max(initial=-np.inf)
    if beyond := int(((values < low) | (values > high)).sum()):
        axis = getattr(axes, f"{which}axis")
        room = 0.06 * (high - low)
        getattr(axes, f"set_{which}lim")(low - room, high + room)
        axis.set_label_text(f"{axis.get_label_text()}\n({beyond} beyond the axis)")


def space_ticks(axes: Axes) -> None:
    """Leave as few ticks under a panel as cannot overlap, and turn names that are too long."""
    axis = axes.xaxis
    if isinstance(axis.get_major_locator(), FixedLocator):
        names = [tick.get_text() for tick in axes.get_xticklabels()]
        if len(names) * (max(map(len, names), default=0) + 1) > _ROOM:
            axes.tick_params("x", labelrotation=90, labelsize=min(9, 220 / len(names)))
    elif axis.get_scale() == "log":
        decades = np.ptp(np.log10(axes.get_xlim()))
        few = LogLocator(subs=(1, 2, 5) if decades < 2 else (1,), numticks=6)
        axis.set_major_locator(MaxNLocator(4) if decades < 0.7 else few)
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    else:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axes.ticklabel_format(axis="x", scilimits=(-3, 5))
