"""Look for a better basin than the one that the top level knows."""

import torch
from torch import Tensor

from mfbo.methods.draft import Draft
from mfbo.methods.outlook import Outlook
from mfbo.methods.search import Found, Search
from mfbo.models.kernels import squared_distances
from mfbo.models.fit import K

_RADIUS = 0.2  # of a basin, in each input
_PATIENCE = 2  # cheap steps from one run that may fail before it counts as its basin's bottom
_CONSIDERED = 400


class Scout:
    """Cheap runs descend from each head: a run with no better one, and no top run, nearby.

    A top run then tries the bottom of a basin, since a cheap model often ranks basins wrongly.
    """

    def __init__(self, draft: Draft, outlook: Outlook, search: Search) -> None:
        self.draft, self.outlook, self.search, self.history = draft, outlook, search, draft.history
        self.features = self.history.domain.features

    def follow(self, cheap: int, *, may_descend: bool) -> bool:
        """Propose the next run from the best head. Returns False if there is none to make."""
        draft, history = self.draft, self.history
        tags = [*history.tags, *(proposal.tag for proposal in draft.proposals)]
        starts = [tag["from"] for tag in tags if isinstance(tag, dict)]
        for head, deep in self._heads(cheap):
            x = history.X[head]
            if (
                may_descend
                and starts.count(head) < _PATIENCE
                and (found := self._descend(x, cheap))
            ):
                draft.add(found.x, cheap, {"from": head})
                return True
            if deep:
                draft.add(x, history.top, {"from": head})
                return True
        if (
            may_descend
            and (x := draft.farthest(cheap, history.domain.sample(draft.generator, 8))) is not None
        ):
            draft.add(x, cheap, {"from": None})
            return True
        return False

    def venture(self, doubt: float) -> None:
        """Propose a top run where most would be gained if the surrogate were `doubt` times less sure."""
        outlook, top = self.outlook, self.history.top
        # Random points, since the true maximum is nearly always in a corner, which teaches least.
        X = self.history.domain.sample(self.draft.generator, 128)
        best = outlook.incumbent
        found = self.search.among(lambda f, k: outlook.log_gain(f, k, best, doubt=doubt), top, X)
        if found:
            self.draft.add(found.x, top, {"from": None})

    def _descend(self, x: Tensor, cheap: int) -> Found | None:
        history, choices = self.history, list(self.history.domain.categories)
        box = torch.stack([x - _RADIUS, x + _RADIUS]).clamp(0, 1)
        box[:, choices] = x[choices]
        best = self.outlook.objective.mean(
            self.features(x.unsqueeze(0)), history.level.new_tensor([cheap])
        )
        return self.search.best(lambda f, k: self.outlook.log_gain(f, k, best), [cheap], box=box)

    def _heads(self, cheap: int) -> list[tuple[int, bool]]:
        """Their rows, the best first, and whether each lies deep enough to be worth a top run."""
        history = self.history
        rows = (history.feasible() & (history.level == cheap)).nonzero().squeeze(-1)
        if not len(rows):
            return []
        values, order = history.Y[rows, 0].sort(stable=True)
        usual = history.Y[rows[: 4 * history.domain.dim + 2], 0].median()  # of the first design
        rows, values = rows[order][:_CONSIDERED], values[:_CONSIDERED]
        points, reach = self.features(history.X[rows]), _RADIUS**2 * history.domain.dim
        beaten = (squared_distances(points, points) < reach).tril(-1).any(-1)
        seen = (
            squared_distances(points, self.features(self.draft.tried(history.top))) < reach / 2
        ).any(-1)
        heads, deep = ~beaten & ~seen, usual - values >= K["deep"] * (usual - values[0])
        return list(zip(rows[heads].tolist(), deep[heads].tolist(), strict=True))
