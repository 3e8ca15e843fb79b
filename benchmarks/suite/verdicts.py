"""Summarize a figure over seeds, and hold it to a paper's."""

from statistics import mean, stdev


def gather(results, prefix):
    """The rows of every seed of one experiment."""
    return [row for key, row in results.items() if key.rpartition("/")[0] == prefix]


def spread(values, digits=3):
    """The mean and the standard deviation."""
    if not values:
        return "not run"
    return f"{mean(values):.{digits}g} ± {stdev(values) if len(values) > 1 else 0:.2g}"


def verdict(values, paper):
    """For a figure where less is better: met if the paper's is within a deviation of our mean."""
    deviation = stdev(values) if len(values) > 1 else 0
    if mean(values) + deviation < paper:
        return "beaten"
    return "met" if mean(values) - deviation <= paper else "**missed**"
