"""The cost that mfbo's default and its peers pay to reach the optimum. Writes docs/benchmarks.md."""

import argparse
import warnings
from functools import partial

import suite  # noqa: F401  (first: it pins the threads)
from suite.arena_problems import TASKS, Meter, Over
from suite.cache import Cache
from suite.peers import PEERS

import mfbo
from mfbo.methods.design import DESIGN

FRESH_SEEDS = range(100, 110)  # with scrambled inputs; never used to design the method


def play(loop, name, seed, *, scrambled=True, task=None):
    meter = Meter(name, task or TASKS[name], seed, scrambled)
    try:
        with warnings.catch_warnings(action="ignore"):
            loop(meter)
    except Over:
        pass
    except Exception as error:  # a tool that gives up has not missed
        meter.outcome = f"stopped: {type(error).__name__}"
    return meter.result()


def mfbo_loop(meter, *, top_only=False):
    task = meter.task
    names, limits = [f"x{i}" for i in range(task.dim)], [f"g{i}" for i in range(task.constraints)]
    levels = dict(list(enumerate(task.costs))[-1 if top_only else 0 :])
    study = mfbo.Study(
        dict.fromkeys(names, (0, 1)),
        fidelities=levels,
        objective="f",
        constraints=dict.fromkeys(limits, "<= 0"),
        budget=task.budget,
        seed=meter.seed,
    )
    while trials := study.ask():
        meter.in_design = trials[0]._tag == DESIGN
        outputs = meter(list(trials[0].x.values()), trials[0].fidelity)
        study.tell(trials[0], dict(zip(["f", *limits], outputs, strict=True)))


def seeds_of(peer, name):
    if peer == "BoTorch GIBBON" and TASKS[name].constraints:
        return []  # it has no way to take them
    slow = peer in ("SMT-Optim", "BoTorch GIBBON") or (name == "bowl20" and "TPE" not in peer)
    return FRESH_SEEDS[:3] if slow else FRESH_SEEDS


def peer_jobs():
    return {
        f"{peer}/{name}/{seed}": partial(play, loop, name, seed)
        for seed in FRESH_SEEDS
        for peer, loop in PEERS.items()
        for name in TASKS
        if seed in seeds_of(peer, name)
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for tool/problem/seed")
    Cache("arena-peers").fill(peer_jobs(), parser.parse_args().only)
