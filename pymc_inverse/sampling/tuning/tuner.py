"""Choose the chains' moves, and adapt them over windows of doubling length.

Moves are fitted to all the chains at once, so they cover every mode that one has found. The chains
are valid throughout. After each window:

1. The first promising carrier that can be fitted leads.
2. If the chains are slow, the other promising ones get one trial; if very slow, all do. If the
   globals are slow, so do the carriers that move them.
3. A carrier is dropped for good if another move gives far more movement per cost.
4. Single cases get the time that the carriers leave them.
5. Tuning ends when the choice has held for a window that was long enough, or costly.

If an early window ends with a chain in a hopeless mode, it joins another and tuning starts again.
"""

from collections.abc import Sequence

import numpy as np

from ..chain import Chain
from ..moves import CARRIERS, CONDITIONAL
from ..moves.base import Carrier
from ..target import Part
from .window import JUDGED_WINDOW, Window

FIRST_WINDOW = 16
LAST_WINDOW = 4096
# The gain with which step sizes adapt, before the judged window and from it on.
EARLY_GAIN, LATE_GAIN = 2.0, 0.7
# Autocorrelation times, in sweeps.
SLOW, VERY_SLOW, SLOW_GLOBALS = 15, 60, 4
# A window is long enough with this many such times, and this many states. Single cases alone have
# a long autocorrelation that a short window cannot see.
TIMES_SEEN, LEAST_STATES, LEAST_STATES_UNCARRIED = 25, 128, 1024
FAR_LESS = 0.5
# Single cases that are accepted less often than this get no more than this share of the time.
RARELY = 0.02
# The most work in one draw, and in one chain's window.
DRAW_BUDGET = 30_000
WINDOW_BUDGET = 800_000
# No mode's width makes up for a log-likelihood this far below another's: per unknown, and besides.
DEFICIT, MARGIN = 2.0, 50.0
MAX_RESTARTS = 3


class Tuner:
    """Call `sweep` until `settled`, or as often as tuning allows.

    No carrier is chosen whose step costs more than `budget`, unless a global needs it.
    """

    def __init__(self, chains: list[Chain], budget: float = np.inf) -> None:
        self.chains, self.budget = chains, budget
        self.settled, self.restarts = False, 0
        self.dropped: set[type[Carrier]] = set()
        self._begin()

    def sweep(self) -> None:
        window = self.window
        gain = EARLY_GAIN if self.size < JUDGED_WINDOW else LATE_GAIN
        window.sweep(self.size, gain / np.sqrt(window.done + 4))
        if window.done < self.size:
            return
        if self.restarts < MAX_RESTARTS and self.size <= JUDGED_WINDOW and recall(self.chains):
            self.restarts += 1
            self._begin()
        else:
            self._end_window(window)

    def _begin(self) -> None:
        for chain in self.chains:
            chain.moves, chain.sweeps, chain.step_sizes = [], 1, {}
        self.size, self.carriers = FIRST_WINDOW, list[Carrier]()
        self.window = self.last = Window(self.chains)
        self._install(self.window)

    def _end_window(self, window: Window) -> None:
        judged, before = self.size >= JUDGED_WINDOW, {type(move) for move in self.carriers}
        if self.size == FIRST_WINDOW:
            window.drop_first_half()
        if judged:
            self.dropped |= self._outdone(window)
        self.carriers = self._choose(window, before, judged)
        self._install(window)

        work, times = self.chains[0].cost().work, window.times
        least = LEAST_STATES if self.carriers else LEAST_STATES_UNCARRIED
        enough = len(window.states) >= max(TIMES_SEEN * times.overall, least)
        costly = 2 * self.size * work > WINDOW_BUDGET
        held = judged and before == {type(move) for move in self.carriers}
        self.settled = self.size >= LAST_WINDOW or (held and (enough or costly))
        # Chains that disagree for good gain nothing from more sweeps.
        time = min(
            times.overall if window.reports_globals else times.population, 3 * times.within_chains
        )
        for chain in self.chains:
            chain.sweeps = int(np.clip(round(time / 2), 1, max(DRAW_BUDGET / work, 1)))
        self.last, self.window = window, Window(self.chains, window)
        self.size *= 2

    def _choose(self, window: Window, active: set[type[Carrier]], judged: bool) -> list[Carrier]:
        """Rules 1 and 2."""
        time = window.times.overall if judged else 0
        try_all = time > (SLOW if window.small else VERY_SLOW)
        globals_lag = bool(window.unserved) or window.times.globals > SLOW_GLOBALS
        budget = np.inf if window.unserved else self.budget
        chosen: list[Carrier] = []
        for kind in (kind for kind in CARRIERS if kind not in self.dropped):
            leads = kind.promising(window) and (time > SLOW or not chosen)
            takes_globals = globals_lag and _carry(window, [kind]) and not _carry(window, chosen)
            if not (kind in active or try_all or leads or takes_globals):
                continue
            move = _fitted(kind, window)
            if move is None and judged and not chosen:
                # Its rivals may just have been dropped in its favour.
                move = next((own for own in self.carriers if type(own) is kind), None)
            if move is not None and window.work(move) <= budget:
                chosen.append(move)
            elif judged:
                self.dropped.add(kind)
        return chosen

    def _outdone(self, window: Window) -> set[type[Carrier]]:
        """Rule 3, for the population and for the globals apart.

        Jump sizes flatter moves that only diffuse, so those count as rivals only in small problems,
        and not where an sd may be near zero.
        """
        all_count = window.small and not window.target.population.prior.reaches_zero
        rivals = window.moves if all_count else self.carriers
        variance = np.var(window.summaries, axis=0) + 1e-300
        outdone = list(self.carriers)
        for group in np.split(np.arange(variance.size), [2 * window.target.q]):
            if not (group.size and rivals):
                continue
            worth = {
                move.name: (window.jumps[move.name] / variance)[group].min()
                / (move.share * window.work(move))
                for move in rivals
            }
            outdone = [
                move for move in outdone if worth[move.name] <= FAR_LESS * max(worth.values())
            ]
        staying = [move for move in self.carriers if move not in outdone]
        if window.unserved and not _carry(window, staying):
            needed = next((move for move in outdone if _carry(window, [move])), None)
            outdone = [move for move in outdone if move is not needed]
        return {type(move) for move in outdone}

    def _install(self, window: Window) -> None:
        """Rule 4."""
        case_time = min((move.case_time for move in self.carriers), default=np.inf)
        if self.carriers and window.case_rate < RARELY:
            case_time = min(case_time, RARELY)
        carrying = sum(map(window.work, self.carriers))
        moves = []
        for kind in CONDITIONAL:
            if kind.parts is Part.INPUTS and not case_time:
                continue
            if (move := kind.fit(window)) is None:
                continue
            if kind.parts is Part.INPUTS and self.carriers:
                move.share = min(case_time * carrying / window.work(move), 1.0)
            moves.append(move)
        for chain in self.chains:
            chain.moves = [*moves, *self.carriers]


def recall(chains: Sequence[Chain], others: Sequence[Chain] = ()) -> bool:
    """Move each hopeless chain to where a good one of either group is. Returns whether any was.

    Such a chain is caught in a false mode, as where an emulator is far from its runs.
    """
    everyone = [*chains, *others]
    fits = [chain.given.log_likelihood(chain.state.x) for chain in everyone]
    size = chains[0].state.x.size + chains[0].state.values.size
    least = max(fits) - DEFICIT * size - MARGIN
    good = [chain for chain, fit in zip(everyone, fits, strict=True) if not fit < least]
    strays = [chain for chain in chains if chain not in good]
    for k, chain in enumerate(strays):
        chain.target, chain.state = good[k % len(good)].target, good[k % len(good)].state
    return bool(strays)


def _fitted(kind: type[Carrier], window: Window) -> Carrier | None:
    try:
        return kind.fit(window)
    except np.linalg.LinAlgError:  # the states span more orders of magnitude than its matrices can
        return None


def _carry(window: Window, carriers: Sequence[Carrier | type[Carrier]]) -> bool:
    """Whether one of them moves all the target's globals."""
    own = window.target.unknowns.parts & Part.GLOBALS
    return any(own in carrier.parts for carrier in carriers)
