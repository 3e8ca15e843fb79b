"""What mfbo's default and its peers pay to reach the optimum. Writes into docs/benchmarks.md."""

import argparse
import warnings
from functools import partial

import suite  # noqa: F401  (first: it pins the threads)
from suite import arena_tables
from suite.arena_problems import TASKS, USELESS, USELESS_FOR, Meter, with_useless_level
from suite.arena_tables import PLAIN
from suite.botorch_loops import plain_loop
from suite.cache import Cache, Over, code_digest, write_section
from suite.peers import PEERS

import mfbo
from mfbo.methods.parts.design import DESIGN

FRESH_SEEDS = range(100, 110)  # each scrambles the inputs anew
SLOW_LOG_EI = ("hartmann6", "bracket", "bowl20")  # over half a minute a run


def play(loop, name, seed, *, task=None):
    meter = Meter(name, task or TASKS[name], seed)
    try:
        with warnings.catch_warnings(action="ignore"):
            loop(meter)
    except Over:
        pass
    except Exception as error:  # a peer that gives up has not missed
        if loop not in PEERS.values():
            raise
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


def seeds_of(peer, name, known):
    if peer == "BoTorch GIBBON" and TASKS[name].constraints:
        return []  # it has no way to take them
    if known.get(f"{peer}/{name}/{FRESH_SEEDS[0]}", {}).get("outcome") == "unfinished":
        return FRESH_SEEDS[:1]
    slow = peer in ("SMT-Optim", "BoTorch GIBBON") or (
        peer == "BoTorch LogEI" and name in SLOW_LOG_EI
    )
    return FRESH_SEEDS[:3] if slow else FRESH_SEEDS


def peer_jobs(seed, known):
    return {
        f"{peer}/{name}/{seed}": partial(play, loop, name, seed)
        for peer, loop in PEERS.items()
        for name in TASKS
        if seed in seeds_of(peer, name, known)
    }


def own_jobs(seed):
    jobs = {f"mfbo/{name}/{seed}": partial(play, mfbo_loop, name, seed) for name in TASKS}
    for name in TASKS:
        if name not in SLOW_LOG_EI or seed in FRESH_SEEDS[:3]:  # the seeds that LogEI gets
            jobs[f"{PLAIN}/{name}/{seed}"] = partial(play, plain_loop, name, seed)
    for name in USELESS_FOR:
        jobs[f"top only/{name}/{seed}"] = partial(
            play, partial(mfbo_loop, top_only=True), name, seed
        )
        for kind in USELESS:
            task = with_useless_level(name, kind, seed)
            jobs[f"{kind}/{name}/{seed}"] = partial(play, mfbo_loop, name, seed, task=task)
    return jobs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a pattern for tool/problem/seed")
    arguments = parser.parse_args()
    own, peers = Cache("arena-mfbo", code_digest()), Cache("arena-peers")
    for seed in FRESH_SEEDS:
        own.fill(own_jobs(seed), arguments.only)
    for seed in FRESH_SEEDS:
        peers.fill(peer_jobs(seed, peers.read()), arguments.only)
    results = {**peers.read(), **own.read()}
    for section, text in arena_tables.tables(results, ["mfbo", *PEERS]).items():
        write_section("benchmarks.md", section, text)
    arena_tables.plot(results, ["mfbo", *PEERS])
