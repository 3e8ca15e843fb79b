"""The cost to the best row of three real tables."""

import resource
import warnings
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import pandas as pd
import torch
from botorch.acquisition import InverseCostWeightedUtility, qMultiFidelityLowerBoundMaxValueEntropy
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import GenericDeterministicModel, SingleTaskMultiFidelityGP

import mfbo
from mfbo.study.to_embedding import to_embedding
from suite.cache import run_all
from suite.meter import Over
from suite.tables import gather, table, write_sections
from suite.timing.histories import clocked
from suite.tools.botorch_loops import fitted

SEEDS, BUDGET = range(1000, 1020), 60
# Each table's cost of a cheap run, and the sign that makes its best value the least.
TABLES = {"perovskites": (0.1, 1), "freesolv": (0.1, -1), "polarizability": (0.167, -1)}
GIBBON_SEEDS, GIBBON_RUNS = SEEDS[:3], 100  # it takes a second or two for each run


@cache
def load(folder, name):
    """The candidates, and the cheap and true values. Molecules get RDKit's descriptors."""
    frame = pd.read_csv(Path(folder) / f"{name}.csv")
    values = TABLES[name][1] * frame[["LF", "HF"]].to_numpy()
    features = frame.drop(columns=["LF", "HF"])
    if "smiles" in frame:
        from rdkit import Chem, RDLogger
        from rdkit.Chem import Descriptors

        RDLogger.DisableLog("rdApp.*")
        molecules = map(Chem.MolFromSmiles, frame["smiles"])
        features = pd.DataFrame(map(Descriptors.CalcMolDescriptors, molecules)).dropna(axis=1)
    return mfbo.Table(features), values


class Meter:
    def __init__(self, folder, name):
        (self.rows, self.values), self.costs = load(folder, name), (TABLES[name][0], 1.0)
        self.spent, self.is_found = 0.0, False

    def __call__(self, row, level):
        self.spent += self.costs[level]
        self.is_found = bool(level and self.values[row, 1] == self.values[:, 1].min())
        if self.is_found or self.spent > self.limit:
            raise Over
        return self.values[row, level]


def with_mfbo(meter, seed, levels=(0, 1)):
    study = mfbo.Study(meter.rows, fidelities={k: meter.costs[k] for k in levels}, seed=seed)
    while trials := study.ask():
        study.tell(trials[0], meter(trials[0].x["row"], trials[0].fidelity))


def cheap_first(meter, _):
    meter.limit = np.inf
    for row in np.argsort([meter(row, 0) for row in range(len(meter.values))]):
        meter(row, 1)


def gibbon(meter, seed):
    """On mfbo's own features, after ten cheap and two top runs at random."""
    torch.manual_seed(seed)
    features = torch.tensor(to_embedding(meter.rows).matrix[:, :-1])
    count, dim = features.shape
    X = torch.cat([features.repeat(2, 1), torch.arange(2).repeat_interleave(count)[:, None]], -1)
    tried = [row + count * (k >= 10) for k, row in enumerate(torch.randperm(count)[:12].tolist())]
    Y = [-meter(k % count, k // count) for k in tried]
    price = GenericDeterministicModel(lambda X: meter.costs[0] + (1 - meter.costs[0]) * X[..., -1:])
    for _ in range(GIBBON_RUNS):
        model = fitted(
            SingleTaskMultiFidelityGP(X[tried], X.new_tensor(Y)[:, None], data_fidelities=[dim])
        )
        with torch.no_grad():
            scores = qMultiFidelityLowerBoundMaxValueEntropy(
                model,
                X[count:],
                cost_aware_utility=InverseCostWeightedUtility(price),
                project=partial(
                    project_to_target_fidelity, target_fidelities={dim: 1.0}, d=dim + 1
                ),
            )(X.unsqueeze(1))
        scores[tried] = -torch.inf
        tried.append(int(scores.argmax()))
        Y.append(-meter(tried[-1] % count, tried[-1] // count))


OWN = {"mfbo": with_mfbo, "one level": partial(with_mfbo, levels=(1,))}
PEERS = {"cheap first": (cheap_first, SEEDS[:1]), "GIBBON": (gibbon, GIBBON_SEEDS)}


def play(tool, folder, name, seed):
    """A search that passes the budget counts as that. GIBBON may be stopped sooner."""
    meter = Meter(folder, name)
    meter.limit = BUDGET
    with suppress(Over):
        tool(meter, seed)
    return {"cost": meter.spent, "found": meter.is_found}


def speed():
    rng = np.random.default_rng(0)
    columns = {f"x{k}": rng.random(1_000_000) for k in range(20)}
    study, seconds = mfbo.Study(mfbo.Table(columns), fidelities={0: 1, 1: 10}), []
    for row in range(100):
        x = np.array([own[row] for own in columns.values()])
        study.add(
            {"row": row},
            np.sin(3 * x[:5]).sum() + 0.1 * x[5] * (row % 5 > 0),
            fidelity=int(row % 5 == 0),
        )
    for _ in range(3):
        spent, (trial,) = clocked(study.ask)
        study.tell(trial, 3.0)
        seconds.append(f"{spent:.1f} s")
    memory = f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"
    header = ["the first suggestion", "the second", "the third", "peak memory"]
    write_sections("candidates.md", {"speed": table(header, [[*seconds, memory]])})


def main(arguments):
    warnings.simplefilter("error", mfbo.FallbackWarning)
    if arguments.part == "speed":
        return speed()
    if not arguments.data:
        raise SystemExit("This needs --data: see docs/evidence/candidates.md.")

    def jobs(tools):
        return {
            f"{tool}/{name}/{seed}": partial(play, search, arguments.data, name, seed)
            for tool, (search, seeds) in tools.items()
            for name in TABLES
            for seed in seeds
        }

    own = {tool: (search, SEEDS) for tool, search in OWN.items()}
    results, rows = run_all("rows", jobs(own), jobs(PEERS), arguments), []
    for name in TABLES:
        runs = [gather(results, f"{tool}/{name}") for tool in [*OWN, *PEERS]]
        costs = [geometric_mean([run["cost"] for run in each] or [np.nan]) for each in runs]
        cells = [
            f"{cost:.1f} ({sum(run['found'] for run in each)} of {len(each)})"
            for cost, each in zip(costs, runs, strict=True)
        ]
        rows.append([name, *cells, f"{costs[0] / min(costs[1:]):.2f}"])
    header = ["table", *OWN, *PEERS, "mfbo over the best other"]
    return write_sections("candidates.md", {"costs": table(header, rows)}, results)
