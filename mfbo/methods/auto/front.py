"""With several objectives: run the design that should add most to the front."""

import numpy as np
import torch
from torch import Tensor

from mfbo.methods.auto import first_design, replicate_test, trust
from mfbo.methods.auto.level_choice import place_for, top_is_due, usable_levels
from mfbo.methods.parts.batch import TRIED, Batch
from mfbo.methods.parts.front_surrogates import FrontSurrogates
from mfbo.methods.parts.gains import Gains
from mfbo.methods.parts.noise import noise_deviations, variations
from mfbo.methods.parts.queue import Queue
from mfbo.methods.parts.search import Found, brief_search, near_and_between
from mfbo.methods.protocol import State
from mfbo.optim.sampling import uniform


class FrontPolicy:
    """The proposals of one call. The criterion picks each design, and then its fidelity."""

    def __init__(
        self, batch: Batch, fits: State, noise: replicate_test.NoiseState, search: State
    ) -> None:
        self.batch, self.history, self.noise = batch, batch.history, noise
        self.search = brief_search(batch, search)
        self.queue = Queue(self.search)
        replicate_test.judge(self.history, noise)
        noisy = noise.noisy or self.history.noisy
        self.surrogates = FrontSurrogates(self.history, fits, noisy=noisy)
        self.levels = trust.levels_to_run(self.history, trust.TrustState())

    def step(self) -> bool:
        """Propose one run. Return False if none was found that may be run."""
        batch = self.batch
        if self._test_for_noise():
            return True
        if (designed := self.queue.pop(self) or self._search()) is None:
            return False
        gains = designed[0]
        x = designed[1].point
        usable = usable_levels(batch, self.levels, x)
        goes_up = len(usable) == 1 or self._top_is_due()
        level = usable[-1] if goes_up else gains.best_level(x, usable)
        batch.add(x, level, place=place_for(batch, gains, x, level))
        return True

    def _search(self) -> tuple[Gains, Found] | None:
        batch, history = self.batch, self.history
        gains = Gains(self.surrogates, batch.pending_inputs())
        leading = self.surrogates.leading
        options = {"initial": near_and_between(batch, history.X[leading]), "repeats": history.noisy}
        if (found := self.search.best(gains.score(), batch.levels()[-1:], **options)) is None:
            return None

        def candidates(count: int) -> Tensor:
            anywhere = uniform(batch.generator, count // 2, history.domain.dim)
            return torch.cat([near_and_between(batch, history.X[leading], count // 4), anywhere])

        return gains, self.queue.fill(self, gains, found, candidates)

    def _top_is_due(self) -> bool:
        history = self.history
        guide = self.levels[0]
        so_far = self.batch.levels_of(*TRIED).tolist()
        if history.top not in so_far:  # the first design does not count
            so_far = [history.top, *so_far[first_design.size(history, guide) :]]
        return top_is_due(history, guide, so_far)

    def _test_for_noise(self) -> bool:
        history, surrogates = self.history, self.surrogates
        runs = history.runs
        rows = np.flatnonzero(runs.done & runs.allowed & (runs.level == history.top)).tolist()
        if not rows or not replicate_test.may_ask(self.batch, self.noise, rows[-1]):
            return False
        deviations = noise_deviations(history, surrogates.models, surrogates.columns, rows[-1])
        return replicate_test.ask(self.batch, self.noise, rows[-1], deviations, variations(history))
