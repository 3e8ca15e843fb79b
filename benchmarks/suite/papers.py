"""Repeat each paper's experiments under its own protocol."""

import warnings

from mfbo import FallbackWarning
from suite import paper_kriging, paper_many_runs
from suite.cache import Cache
from suite.tables import write_sections

PAPERS = (paper_kriging, paper_many_runs)


def main(arguments):
    warnings.simplefilter("error", FallbackWarning)
    jobs = {
        f"{key}/{seed}": job
        for seed in range(10)
        for paper in PAPERS
        for key, job in paper.jobs(seed, full=arguments.part == "full").items()
    }
    results = Cache("papers", own=True).fill(jobs, arguments)
    for paper in PAPERS:
        write_sections("papers.md", paper.tables(results), results)
