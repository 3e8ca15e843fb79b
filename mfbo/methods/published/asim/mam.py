"""One run of the multipoint approximation method, as plain state that waits for its results."""

import math

import torch
from torch import Tensor

from mfbo.methods.history import History, Status
from mfbo.methods.parts.batch import Batch
from mfbo.methods.protocol import State
from mfbo.methods.published.asim.approximation import Approximation
from mfbo.optim.sampling import latin_hypercube
from mfbo.same_design import design_key

LEAST_SIDE = 1e-3


def new_run(start: Tensor, side: float) -> State:
    """Return a run's first state: a `queue` of points to hand out, and the rows `waiting`."""
    x = start.tolist()
    return {
        "x": x,
        "side": side,
        "phase": "start",
        "steps": 0,
        "move": None,
        "queue": [],
        "waiting": [],
        "rows": [],
        "fit": [],
        "reused": False,
    }


def rank(history: History, row: int) -> tuple[float, float]:
    """Return a row's sort key: the violation first, then the objective."""
    value = float(history.objective[row])
    excesses = history.excess[row].tolist()
    if math.isnan(value + sum(excesses)):
        return math.inf, math.inf
    pairs = zip(excesses, history.limits, strict=True)
    return sum(max(g, 0) / (abs(bound) or 1) for g, (bound, _) in pairs), value


def next_side(
    side: float, *, error: float, internal: bool, cosine: float | None, reused: bool
) -> tuple[float | None, bool]:
    """Return the trust region's next side, or None to stop, and whether the models serve again."""
    good = error <= 0.01 * side
    bad = not error < 0.25 * side
    if side <= (LEAST_SIDE / 2 if bad else LEAST_SIDE):
        return None, False
    if bad:
        return (side if reused else side / 1.5), False
    if internal:
        return side / 4, False
    if cosine is not None and cosine <= 0:
        return side / 1.5, False
    curved = cosine is not None and cosine <= 0.3
    return (side if curved else min(1.0, 1.25 * side)), good


class Run:
    """Phases: "start", then "sample" and "check" in turn, and at last "over"."""

    def __init__(self, batch: Batch, level: int, state: State, most_steps: int) -> None:
        self.batch, self.level, self.state, self.most_steps = batch, level, state, most_steps
        self.history = batch.history

    def advance(self) -> None:
        """Go on until a result is needed, the batch is full, or the run is over."""
        state, history = self.state, self.history
        while state["phase"] != "over" and self.batch.open():
            if state["queue"]:
                state["waiting"].append(self._hand_out(state["queue"].pop(0)))
            elif any(row >= len(history) or row in history.pending for row in state["waiting"]):
                return
            else:
                finished = [row for row in state["waiting"] if rank(history, row)[0] < math.inf]
                state["rows"] += [row for row in finished if row not in state["rows"]]
                state["waiting"] = []
                if state["phase"] == "start":
                    state["queue"].append(state["x"])
                    self._sample()
                elif state["phase"] == "sample":
                    self._fit_and_solve()
                else:
                    self._check(finished[0] if finished else None)

    def _hand_out(self, point: list[float]) -> int:
        """Return the point's row: a new one, unless this very design has been run."""
        history = self.history
        known, indexed = history.scratch.get("designs", ({}, 0))
        rows = zip(history.X[indexed:].tolist(), history.level[indexed:].tolist(), strict=True)
        void = (history.status[indexed:] == Status.VOID).tolist()
        for row, (x, level) in enumerate(rows, start=indexed):
            if not void[row - indexed]:
                known.setdefault(_key(x, level), row)
        history.scratch["designs"] = known, len(history)
        key = _key(point, self.level)
        for row, proposal in enumerate(self.batch.proposals, start=len(history)):
            if _key(proposal.x.tolist(), proposal.level) == key:
                return row
        if key in known:
            return known[key]
        return self.batch.add(history.X.new_tensor(point), self.level)

    def _region(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the present point, and the corners of a cube around it, slid into the box."""
        x = self.history.X.new_tensor(self.state["x"])
        side = self.state["side"]
        low = (x - side / 2).clamp(0, 1 - side)
        return x, low, (low + side).clamp_max(1)

    def _sample(self) -> None:
        x, low, high = self._region()
        points = low.lerp(high, latin_hypercube(self.batch.generator, len(x) + 5, len(x)))
        self.state["queue"] += self.history.domain.pull_inside(points, x).tolist()
        self.state.update(phase="sample", reused=False)

    def _fit_and_solve(self) -> None:
        state = self.state
        (_, low, high) = self._region()
        rows = self.history.level.new_tensor(state["rows"])
        X = self.history.X[rows]
        state["fit"] = rows[((low - 1e-12 <= X) & (high + 1e-12 >= X)).all(-1)].tolist()
        if len(state["fit"]) < 3:  # the simulator fails here
            state["phase"] = "over"
        else:
            self._solve()

    def _approximation(self) -> Approximation:
        cache = self.history.scratch.setdefault("approximations", {})
        key = tuple(self.state["fit"])
        if key not in cache:
            if len(cache) > 64:
                cache.clear()
            cache[key] = Approximation(self.history, self.state["fit"])
        return cache[key]

    def _solve(self) -> None:
        x, low, high = self._region()
        self.state.update(phase="check", queue=[self._approximation().solve(low, high, x).tolist()])

    def _check(self, row: int | None) -> None:
        """Move to the solution, even a worse one, and resize. A failed one is a bad model's."""
        state = self.state
        (x, low, high) = self._region()
        error, internal, cosine = math.inf, False, None
        if row is not None:
            new = self.history.X[row]
            tolerance = 1e-6 * state["side"]
            faces = ((new < low + tolerance) & (low > 0)) | ((new > high - tolerance) & (high < 1))
            error = self._approximation().error(row)
            internal = not faces.any()
            if state["move"] is not None:
                last_move = x.new_tensor(state["move"])
                cosine = float(torch.cosine_similarity(new - x, last_move, dim=0, eps=1e-150))
            state.update(x=new.tolist(), move=(new - x).tolist())
        side, reuse = next_side(
            state["side"], error=error, internal=internal, cosine=cosine, reused=state["reused"]
        )
        state["steps"] += 1
        if side is None or state["steps"] >= self.most_steps:
            state["phase"] = "over"
            return
        state.update(side=side, reused=reuse)
        if reuse:
            self._solve()
        else:
            self._sample()


def _key(x: list[float], level: int) -> tuple:
    return level, design_key(x)
