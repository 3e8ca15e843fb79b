"""Repeat each paper's experiments under its own protocol, and write into docs/papers.md."""

import argparse
import time
import warnings

import suite  # noqa: F401  (first: it pins the threads)
from suite import paper_kriging, paper_many_runs
from suite.cache import Cache, write_section

from mfbo.study.planner import FallbackWarning

PAPERS = (paper_kriging, paper_many_runs)


def timed(job):
    def run():
        start = time.process_time()
        return {**job(), "seconds": round(time.process_time() - start, 1)}

    return run


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--full", action="store_true", help="every problem, baseline and cost ratio"
    )
    parser.add_argument("--only", default="", help="a pattern for the keys in results/papers.jsonl")
    parser.add_argument("--again", action="store_true", help="forget those results first")
    arguments = parser.parse_args()
    warnings.simplefilter("error", FallbackWarning)
    cache = Cache("papers")
    if arguments.again:
        cache.forget(arguments.only)
    for seed in range(10):
        for paper in PAPERS:
            jobs = paper.jobs(seed, full=arguments.full)
            cache.fill({f"{key}/{seed}": timed(job) for key, job in jobs.items()}, arguments.only)
    for paper in PAPERS:
        for section, text in paper.tables(cache.read()).items():
            write_section("papers.md", section, text)
