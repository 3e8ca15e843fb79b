"""At which level to run a design, and whether the cheap model deserves its cost."""

import math

import torch
from torch import Tensor

from mfbo.methods.auto.descent import Descent
from mfbo.methods.draft import Draft
from mfbo.methods.history import History, Status
from mfbo.methods.outlook import Outlook
from mfbo.methods.search import Found
from mfbo.models.kernels import distances

_APART = 0.15  # times the cube's diagonal: runs any closer count as one place
_HELPFUL = 0.3  # the least share of a level's variation that the one below must explain
_IN_A_ROW = 1.5  # top runs' worth of cheaper ones, after which a top run is due
_COST_POWER = 1.25  # above 1, since a cheap run also teaches about the designs around it


def design_size(dim: int) -> int:
    return 5 * dim + 2


def cheap_runs(history: History, worth: float, most: int) -> int:
    """As many as cost `worth` top runs."""
    return int(min(worth * history.costs[-1] / history.costs[0], most))


def helps(draft: Draft, outlook: Outlook) -> bool:
    """Whether the cheapest level can be run, and tells of the top."""
    usable = 0 in draft.levels()[:-1] and outlook.objective.levels[0] == 0
    return usable and _first_break(draft.history, outlook) is None


def _first_break(history: History, outlook: Outlook) -> int | None:
    """The lowest level that has shown, by two runs or more, that the one below explains little."""
    for level, share in outlook.inherited_shares().items():
        if share < _HELPFUL and (history.has() & (history.level == level)).sum() > 1:
            return level
    return None


def probe(draft: Draft, outlook: Outlook) -> None:
    """Top runs that crowd at the cheap optimum cannot show whether the cheap model is right.

    So the second goes to a distant cheap run, and a third if that one surprised; a level in between
    takes these on. A level that the one below does not help gets a design of its own.
    """
    history, dim = draft.history, draft.history.domain.dim
    reach, top = _APART * math.sqrt(dim), history.top
    if not top or len(draft.levels()) <= top or not len(draft.tried(top)):
        return
    broken = _first_break(history, outlook)
    helpful, level = broken is None, broken or max(top - 1, 1)
    tried = draft.tried(level)
    places = len(tried) - int((distances(tried, tried) < reach).tril(-1).any(-1).sum())
    surprised = len(tried) == 2 and abs(float(outlook.objective.hyper.beta.prod()) - 1) > 0.2
    if places >= (2 + surprised if helpful else min(dim + 1, 12)):
        return
    rows = (history.has() & history.allowed & (history.level == 0)).nonzero().squeeze(-1)
    if not len(rows := rows[: 10 * dim]):
        return
    # The worst runs would make poor company, whatever the cheap model is worth.
    excess = history.Y[rows, 1:].nan_to_num(0.0).clamp_min(0)
    violation = (excess / excess.amax(0).clamp_min(1e-300)).sum(-1)
    by_value = history.Y[rows, 0].argsort(stable=True)
    kept = int(len(rows) * (0.5 if helpful else 0.75)) + 1
    rows = rows[by_value[violation[by_value].argsort(stable=True)][:kept]]
    X = history.X[rows]
    clearance = draft.clearance(X, level)
    if (clearance > reach).any():  # the farthest would be a corner, which teaches least
        merit = clearance - (X - 0.5).norm(dim=-1)
        draft.add(X[merit.where(clearance > reach, -torch.inf).argmax()], level)


class Choice:
    """`counts` holds the descent's runs at each level."""

    def __init__(self, draft: Draft, descent: Descent, outlook: Outlook) -> None:
        self.draft, self.descent, self.outlook, self.history = (
            draft,
            descent,
            outlook,
            draft.history,
        )
        self.so_far = descent.levels_so_far(draft)
        self.counts = [self.so_far.count(level) for level in range(self.history.top + 1)]

    def level(self, x: Tensor, *, stalled: bool) -> int:
        history, top, dim = self.history, self.history.top, self.history.domain.dim
        levels, head = self.draft.levels(), self.descent.head
        usable = [k for k in levels[:-1] if self._serves(x, k)] + levels[-1:]
        if len(usable) == 1 or (head is not None and history.level[head] == top):
            return usable[-1]
        if not self.counts[-1]:  # descend on the cheapest level, then climb through the others
            made = int(self.descent.own.sum()) + len(self.draft.proposals)
            lead = design_size(dim) if head is None else 0
            lead += cheap_runs(history, (0.4 if head is None else 1.2) * dim, 10 * dim)
            if not stalled and made < lead:
                return usable[0]
            return next(k for k in usable if not self.counts[k] or k == top)
        if scarce := [level for level in usable[:-1] if self.counts[level] < 2]:
            return scarce[0]
        if self.so_far[::-1].index(top) >= cheap_runs(history, _IN_A_ROW, 10 + 2 * dim):
            return top
        if history.continues:  # the way up costs nothing extra, and may be left at any level
            return usable[0]
        lessons = self.outlook.lessons(x)
        return max(usable, key=lambda k: (lessons[k] / history.costs[k] ** _COST_POWER, k))

    def promotion(self, found: Found, level: int) -> tuple[Tensor, int] | None:
        """A cheaper run's design and its next level, if it promises as much for what it costs."""
        history, top = self.history, self.history.top
        costs, levels = history.Y.new_tensor(history.costs), self.draft.levels()
        rows = self.descent.contenders & (history.level < top)
        if (box := self.descent.box()) is not None:
            rows &= ((box[0] <= history.X) & (box[1] >= history.X)).all(-1)
        if not (level or history.continues) or levels[-1] != top or not rows.any():
            return None
        X, at = history.X[rows][-200:], history.level[rows][-200:]
        known, known_level = self.draft.points(Status.PENDING, Status.DONE, Status.FAILED)
        same = distances(X, known) < 1e-9
        highest = ~(same & (known_level > at.unsqueeze(-1))).any(-1)
        still_to_pay = costs[-1] - costs[at] * history.continues
        merit = self.outlook.log_gain_at(X) - (still_to_pay / costs[-1]).clamp_min(0.1).log()
        if history.continues and level == top:  # a new design could still start low, and stop early
            merit = merit + 0.5
        eligible = highest if history.continues else highest & (at < level)
        best, index = merit.where(eligible, -torch.inf).max(0)
        if not best > found.score - 0.03:
            return None
        return X[index], level if level > at[index] else min(k for k in levels if k > at[index])

    def _serves(self, x: Tensor, level: int) -> bool:
        """Not if the design has been run there, or a failure is likelier than a result."""
        history = self.history
        own = history.level == level
        failed = own & (history.status == Status.FAILED)
        if failed.any():
            gaps = distances(x.unsqueeze(0), history.X)[0]
            worked = gaps.where(own & (history.status == Status.DONE), torch.inf).min()
            if gaps[failed].min() < 1.5 * worked:
                return False
        return self.draft.is_new(x, level)
