"""Summarize a figure over seeds, and hold it to a paper's."""

from statistics import mean, stdev


def gather(results, prefix):
    """The rows of every seed of one experiment."""
    return [row for key, row in results.items() if key.rpartition("/")[0] == prefix]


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
