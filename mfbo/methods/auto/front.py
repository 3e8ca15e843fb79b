"""With several objectives: run the design that should add most to the front."""

from mfbo.methods.auto import first_design, replicate_test, trust
from mfbo.methods.auto.level_choice import place_for, top_is_due, usable_levels
from mfbo.methods.history import Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.parts.front_surrogates import FrontSurrogates
from mfbo.methods.parts.gains import Gains
from mfbo.methods.parts.search import brief_search, near_and_between
from mfbo.methods.protocol import State


class FrontPolicy:
    """The proposals of one call. The criterion picks each design, and then its fidelity."""

    def __init__(
        self, batch: Batch, fits: State, noise: replicate_test.NoiseState, search: State
    ) -> None:
        self.batch, self.history, self.noise = batch, batch.history, noise
        self.search = brief_search(batch, search)
        replicate_test.judge(self.history, noise)
        noisy = noise.noisy or self.history.noisy
        self.surrogates = FrontSurrogates(self.history, fits, noisy=noisy)
        self.levels = trust.levels_to_run(self.history, trust.TrustState())

    def step(self) -> bool:
        """Propose one run. Returns False if none was found that may be run."""
        batch, history = self.batch, self.history
        if self._test_for_noise():
            return True
        pending = batch.pending_inputs()
        gains = Gains(self.surrogates, pending if len(pending) else None)
        initial = near_and_between(batch, history.X[self.surrogates.leading])
        options = {"initial": initial, "repeats": bool(history.noisy)}
        if (found := self.search.best(gains.score(), batch.levels()[-1:], **options)) is None:
            return False
        usable = usable_levels(batch, self.levels, found.x)
        level = (
            usable[-1]
            if len(usable) == 1 or self._top_is_due()
            else gains.best_level(found.x, usable)
        )
        batch.add(found.x, level, place=place_for(batch, gains, found.x, level))
        return True

    def _top_is_due(self) -> bool:
        history, guide = self.history, self.levels[0]
        so_far = history.level[history.status != Status.VOID].tolist()
        so_far += [proposal.level for proposal in self.batch.proposals]
        if history.top not in so_far:  # the first design does not count
            so_far = [history.top, *so_far[first_design.size(history, guide) :]]
        return top_is_due(history, guide, so_far)

    def _test_for_noise(self) -> bool:
        history, surrogates = self.history, self.surrogates
        rows = (history.feasible() & (history.level == history.top)).nonzero().flatten().tolist()
        if not rows or not replicate_test.may_ask(self.batch, self.noise, rows[-1]):
            return False
        deviations = surrogates.noises(rows[-1])
        self.noise.output = output = int((deviations / surrogates.extent).argmax())
        sizes = float(deviations[output]), float(surrogates.extent[output])
        return replicate_test.ask(self.batch, self.noise, rows[-1], *sizes)
