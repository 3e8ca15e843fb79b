"""The default method keeps its promises in studies that are put together at random."""

import math
from random import Random

import pytest

import mfbo
from tests.support.data import all_distinct
from tests.support.seeds import SHIFT

VARIABLES = [
    (0.0, 1.0),
    mfbo.Real(1e-3, 10, log=True),
    mfbo.Integer(1, 4),
    mfbo.Integer(1, 300, log=True),
    mfbo.Choice([0, 2, 1]),
]


def play(seed, method="auto", *, objectives=1, on_a_range=False):
    random = Random(seed)
    space = {f"v{i}": random.choice(VARIABLES) for i in range(random.randint(1, 4))}
    costs = sorted(random.sample([0.01, 0.1, 0.3, 0.5], random.randint(0, 3)))
    levels, top = dict(enumerate([*costs, 1.0])), len(costs)
    scale, noise = random.choice([1e-12, 1, 1e12]), random.choice([0, 0, 0.1])
    shape, flaky = random.choice([math.sin, abs, round, lambda _: 0]), random.choice([0, 0, 0.2])
    limit = random.choice([None, None, 0.6, -5])
    if on_a_range:
        top, levels = 4, dict.fromkeys(range(5))
        dial = mfbo.FidelityRange(0, 4, integer=seed % 3 == 0, cost=([*costs, 1][0], 1))
    study = mfbo.Study(
        space,
        fidelities=dial if on_a_range else levels,
        objective=["f", "h", "g", "k"][:objectives],
        constraints=limit and {"g": f"<= {limit}"},
        rules=random.choice([None, ["v0 <= 2"]]),
        budget=random.choice([1, 2.5, 8, 20]),
        noisy=random.choice([None, None, False, True]),
        continues=random.random() < 0.3 and not on_a_range,
        method=method,
        seed=seed,
    )

    def simulate(x, level):
        u = [math.log1p(value) for value in x.values()]
        value = sum(shape(3 * v - 1) for v in u) + (top - level) * u[0] + random.gauss(0, noise)
        outputs = {"f": scale * value, **({"g": u[-1]} if level == top or seed % 2 else {})}
        outputs |= {"h": shape(2 - sum(u)), "k": -scale * u[0]}
        return None if random.random() < flaky else outputs

    pending = []
    for _ in range(70):
        fixed = random.choice(list(levels)) if random.random() < 0.15 else None
        new = study.ask(random.choice([1, 1, 3]), fidelity=fixed)
        assert new or pending or fixed is not None or study.stop_reason
        pending += new
        random.shuffle(pending)
        while len(pending) > random.choice([0, 0, 2]):
            trial = pending.pop()
            study.tell(trial, simulate(trial.x, trial.fidelity))
        assert study.cost <= study._core.settings.budget * (1 + 1e-9)
    assert study._core.settings.noisy or all_distinct(study.trials)
    assert study.best is None or study.best.fidelity == top
    assert (study.best in study.front) == (study.best is not None)
    return study


@pytest.mark.parametrize("seed", range(16))
def test_it_never_falls_back_stalls_overspends_or_repeats_a_run(seed):
    play(seed + SHIFT)


@pytest.mark.parametrize("seed", range(8))
def test_nor_does_it_with_several_objectives_or_on_a_range(seed):
    play(seed + SHIFT, objectives=1 + seed % 4, on_a_range=seed < 5)
