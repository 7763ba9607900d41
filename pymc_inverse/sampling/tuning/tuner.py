"""Choose the chains' moves, and adapt them over windows of doubling length.

Moves are fitted to all the chains at once, so they cover every mode that one has found. The chains
are valid throughout. After each window:

1. The first carrier that suits the problem, and can be fitted, leads.
2. If the chains are slow, or the lead is stalled, the later carriers get one trial. If the globals
   are slow, so do the carriers that move them.
3. A carrier is dropped for good if another move gives far more movement per cost.
4. Single cases get the time that the carriers leave them, and an occasional move about half of all.
5. Tuning ends when the choice has held for a window that was long enough, or costly.

If an early window ends with a chain in a hopeless mode, it joins another and tuning starts again.
"""

import numpy as np

from ..chain import Chain, Move
from ..moves import CARRIERS, CONDITIONAL, SingleCases
from .strays import recall
from .window import Window

FIRST_WINDOW = 16
JUDGED_WINDOW = 64  # the first that is long enough to compare moves
LAST_WINDOW = 4096
MAX_RESTARTS = 3
# Autocorrelation times, in sweeps.
SLOW = 15
SLOW_GLOBALS = 4
FAR_LESS = 0.5
LEAST_SHARE = 0.1
# The most work in one draw, and in one chain's window, in the units of `Move.cost`.
DRAW_BUDGET = 30_000
WINDOW_BUDGET = 3_000_000


class Tuner:
    """Call `sweep` until `settled`, or as often as tuning allows.

    No carrier is chosen whose step costs more than `budget`.
    """

    def __init__(
        self, chains: list[Chain], guide: Window | None = None, budget: float = np.inf
    ) -> None:
        self.budget = budget
        self.chains, self.target, self.guide = chains, chains[0].target, guide
        self.settled, self.size, self.restarts = False, FIRST_WINDOW, 0
        self.window = self.last = Window(chains, guide=guide)
        self.carriers: list[Move] = []
        self.dropped: set[type[Move]] = set()
        self._install(self.window)

    def sweep(self) -> None:
        window = self.window
        window.sweep(self.size)
        for carrier in self.carriers if window.done > 8 else ():
            own = [m for chain in self.chains for m in chain.moves if m.name == carrier.name]
            if all(move.hopeless for move in own):
                self.dropped.add(type(carrier))
                self.carriers = [other for other in self.carriers if other is not carrier]
                self._install(self.last)
        if window.done < self.size:
            return
        if self.restarts < MAX_RESTARTS and self.size <= JUDGED_WINDOW and recall(self.chains):
            self.restarts, self.window = self.restarts + 1, Window(self.chains, guide=self.guide)
            self.size, self.carriers = FIRST_WINDOW, []
            for chain in self.chains:
                chain.moves = []
            self._install(self.window)
        else:
            self._end_window(window)

    def _end_window(self, window: Window) -> None:
        if self.size == FIRST_WINDOW:
            window.drop_first_half()
        before = {type(move) for move in self.carriers}
        if self.size >= JUDGED_WINDOW:
            self.dropped |= self._outdone(window)
        self.carriers = self._choose(window, before - self.dropped)
        changed = before != {type(move) for move in self.carriers}
        self._install(window)

        cost, (time, own_time, *_) = max(self.chains[0].cost, 1), window.times
        # A short window cannot see a long autocorrelation, and single cases always have one.
        enough = len(window.states) >= max(25 * time, 128 if self.carriers else 1024)
        costly = 2 * self.size * cost > WINDOW_BUDGET
        held = self.size >= JUDGED_WINDOW and not changed
        self.settled = self.size >= LAST_WINDOW or (held and (enough or costly))
        # Chains that disagree for good gain nothing from more sweeps.
        sweeps = np.clip(round(min(time, 3 * own_time) / 2), 1, max(DRAW_BUDGET / cost, 1))
        for chain in self.chains:
            chain.sweeps = int(sweeps)
        self.last, self.window = window, Window(self.chains, window, self.guide)
        self.size *= 2
        self.window.gain = 2.0 if self.size < JUDGED_WINDOW else 0.7

    def _choose(self, window: Window, active: set[type[Move]]) -> list[Move]:
        """Rules 1 and 2."""
        judged = self.size >= JUDGED_WINDOW
        slow = judged and window.times.overall > SLOW
        stalled = judged and any(move.stalled for move in window.moves.values())
        chosen: list[Move] = []
        for kind in CARRIERS:
            wanted = kind.suits(window) and (slow or not chosen)
            wanted |= kind in active or stalled or (slow and window.small)
            if kind.carries_globals and not any(move.carries_globals for move in chosen):
                wanted |= window.times.globals > SLOW_GLOBALS or self.target.needs_trajectories
            if wanted and kind not in self.dropped:
                move = kind.fit(window)
                budget = np.inf if self.target.needs_trajectories else self.budget
                if move is not None and move.cost(self.target) <= budget:
                    chosen.append(move)
                elif judged:
                    self.dropped.add(kind)
        return chosen

    def _outdone(self, window: Window) -> set[type[Move]]:
        """Rule 3, for the population and for the globals apart.

        Jump sizes flatter moves that only diffuse, so those count as rivals only in small problems,
        and not where an sd may be near zero.
        """
        small = window.small and self.target.weak is None
        rivals = [m for m in window.moves.values() if small or type(m) in CARRIERS]
        variance = np.var(window.summaries, axis=0) + 1e-300
        outdone = {type(move) for move in self.carriers}
        for part in np.split(np.arange(variance.size), [2 * self.target.q]):
            worth = {
                type(move): (window.jumps[move.name] / variance)[part].min()
                / (move.share * move.cost(self.target))
                for move in (rivals if part.size else ())
            }
            outdone -= {kind for kind in worth if worth[kind] > FAR_LESS * max(worth.values())}
        if self.target.needs_trajectories:
            needed = [type(move) for move in self.carriers if move.carries_globals]
            outdone -= set(needed[:1]) if set(needed) <= outdone else set()
        return outdone

    def _install(self, window: Window) -> None:
        """Rule 4. Each chain gets its own copy of the moves."""
        case_time = min((move.case_time for move in self.carriers), default=np.inf)
        if self.carriers and window.site_rate < 0.02:
            case_time = min(case_time, 0.02)
        kinds = [kind for kind in CONDITIONAL if case_time or kind is not SingleCases]
        moves = [move for kind in kinds if (move := kind.fit(window)) is not None]
        if self.carriers and case_time and self.target.q:
            others = sum(move.cost(self.target) for move in self.carriers)
            moves[0].share = min(case_time * others / moves[0].cost(self.target), 1.0)
        total = sum(move.share * move.cost(self.target) for move in moves + self.carriers)
        for move in moves if window.done else ():
            if move.occasional:
                move.share = float(np.clip(total / move.cost(self.target) - 1, LEAST_SHARE, 1))
        for chain in self.chains:
            previous = {type(move): move for move in chain.moves}
            chain.moves = [m.following(previous.get(type(m))) for m in moves + self.carriers]
