"""The PyMC step methods: thin shells around the chain that `sample` runs too."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from ..._checks import Seed, choice, count
from ..._compat import ChainHook
from ..chain import Chain
from ..modes.search import Peaks, search
from ..moves import STATISTICS, acceptances
from ..settings import Settings
from ..target import State, Target
from ..tuning.setup import Tuning, follow, retarget, use_paper_moves
from .binding import Binding, Point
from .claims import role_of
from .initial import completed, lacks_inputs, warn_of_modes


class _Step(ChainHook, BlockedStep):
    _state_class = StepMethodState
    _role: ClassVar[str]

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        # BlockedStep would split an unblocked step, and needs some variables to hold on to.
        model = pm.modelcontext(kwargs.pop("model", None))
        kwargs["blocked"] = True
        vars = model.value_vars if vars is None else vars
        return super().__new__(cls, vars, model=model, **kwargs)

    def __init__(self, vars: Any, model: pm.Model | None, rng: Seed, unused: dict) -> None:
        if unknown := set(unused) - {"initial_point", "compile_kwargs", "blocked"}:
            raise TypeError(f"{type(self).__name__} has no arguments {sorted(unknown)}; drop them.")
        model = pm.modelcontext(model)
        self.binding = binding = Binding(model)
        own = [binding.X] if self._role == "X" else [binding.m, binding.C]
        self.vars = own if vars is None else get_value_vars_from_user_vars(vars, model)
        if not set(self.vars) <= set(own):
            raise ValueError(f"vars={vars} is not valid; {type(self).__name__} samples {own}.")
        self.start_chain(get_random_generator(rng))

    def start_chain(self, rng: np.random.Generator) -> None:
        self.rng, self.tune = rng, True
        self.chain: Chain | None = None

    def _read(self, point: Point) -> State:
        if self.binding.outdated:
            self.binding, self.chain = Binding(self.binding.model), None
        return self.binding.read(point)

    @classmethod
    def competence(cls, var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if role_of(var) == cls._role else Competence.INCOMPATIBLE


class ConjugateStep(_Step):
    """The Gibbs step: an exact draw of (m, C) given X.

    If the model has further terms on m or C, the draw is a Metropolis-Hastings proposal, and the
    statistic `conjugate_accepted` tells how it fares.
    """

    name = "conjugate"
    _role = "theta"
    stats_dtypes_shapes: ClassVar[dict] = {"conjugate_accepted": (bool, [])}

    def __init__(
        self, vars: Any = None, *, model: pm.Model | None = None, rng: Seed = None, **kwargs: Any
    ) -> None:
        super().__init__(vars, model, rng, kwargs)
        # Only pm.sample passes this, and it puts the step before that of X.
        self.leads = "initial_point" in kwargs

    def step(self, point: Point) -> tuple[Point, list[dict]]:
        state = self._read(point)
        if self.chain is None:
            self.chain = Chain(self.binding.target, state, self.rng)
            if self.leads or lacks_inputs(state):
                # A draw now would erase the initial m and C before anything had used them.
                return point, [{"conjugate_accepted": False}]
        chain = self.chain
        chain.target, chain.state = self.binding.target, state
        accepted = chain.draw_population()
        new = self.binding.write(point, chain.state.m, chain.state.C) if accepted else point
        return new, [{"conjugate_accepted": accepted}]


class LatentStep(_Step):
    """The Metropolis-Hastings step for X.

    Parameters
    ----------
    proposal : {"adaptive", "paper"}
        "adaptive" tunes a proposal for each case, and adds exact moves that carry m and C along
        with X, without which the chain barely mixes. "paper" proposes from N(m, C), in random
        order. Either starts from `initvals`, and from dispersed values where there are none.
    sweeps : int, optional
        Sweeps per draw. By default tuning chooses them, and "paper" makes one.
    """

    name = "latent"
    _role = "X"
    stats_dtypes_shapes: ClassVar[dict] = {name: (float, []) for name in STATISTICS.values()}

    def __init__(
        self,
        vars: Any = None,
        *,
        proposal: str = "adaptive",
        sweeps: int | None = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        **kwargs: Any,
    ) -> None:
        self.proposal = choice(proposal, "proposal", ("adaptive", "paper"))
        self.sweeps = None if sweeps is None else count(sweeps, "sweeps")
        self._shared: tuple[Target, Tuning] | None = None
        self._peaks: Peaks | None = None
        super().__init__(vars, model, rng, kwargs)

    def step(self, point: Point) -> tuple[Point, list[dict]]:
        state, started = self._read(point), self.chain is not None
        chain = self._resume(state) if started else self._start(state)
        if self.proposal == "paper":
            if (sweeps := self.sweeps or 1) > 1:
                chain.advance(sweeps - 1)
            for move in chain.moves:  # the last Gibbs draw is the other step's
                chain.apply(move)
        elif not self.tune:
            self.tuning.finish()
            chain.advance(self.sweeps)
        elif not self.tuning.settled:
            for _ in range(max(chain.sweeps // 2, 10 * (len(chain.moves) == 1), 1)):
                self.tuning.sweep()
        elif not self.binding.alone:
            chain.advance(1)  # for the sake of other steps' tuning
        elif started:
            return point, [acceptances({})]
        new = self.binding.write(point, chain.state.m, chain.state.C, chain.state.x)
        return new, [acceptances(chain.take_rates())]

    def _start(self, state: State) -> Chain:
        binding, chain = self.binding, self._new_chain(state, self.rng)
        if self.proposal == "paper":
            use_paper_moves([chain], binding.study.problem, binding.joint)
        elif binding.varying or not self.tune:
            self.tuning = Tuning([chain], binding.joint)
        else:
            self.tuning = self._shared_tuning(state)
            follow(chain, self.tuning)
        self.chain, self.followed = chain, binding.target
        return chain

    def _shared_tuning(self, state: State) -> Tuning:
        """As in `sample`, once for all chains. Its seed is fixed, so that processes agree."""
        if self._shared is None or self._shared[0] is not self.binding.target:
            rngs = np.random.default_rng(0).spawn(Settings.chains)
            chains = [self._new_chain(state, rng, afresh=True) for rng in rngs]
            tuning = Tuning(chains, self.binding.joint)
            tuning.finish(None)
            self._shared = self.binding.target, tuning
        return self._shared[1]

    def _new_chain(self, state: State, rng: np.random.Generator, afresh: bool = False) -> Chain:
        peaks = self._searched()
        return Chain(peaks.target, completed(state, peaks, rng, afresh), rng)

    def _searched(self) -> Peaks:
        """One search serves all the chains of a target. Its seed is fixed too."""
        target, before = self.binding.target, self._peaks
        if before is not None and before.target is target:
            return before
        self._peaks = search(target, np.random.default_rng(0))
        if before is None:
            warn_of_modes(self._peaks)
        return self._peaks

    def _resume(self, state: State) -> Chain:
        chain, target = self.chain, self.binding.target
        assert chain is not None
        chain.state = replace(state, values=chain.state.values)
        if target is not self.followed:
            self.followed = target
            # The other steps saw any weights of the error integrated out, so they are drawn again.
            same_error = replace(target, error=chain.target.error, unknowns=chain.target.unknowns)
            retarget(chain, same_error)
        return chain


def gibbs_steps(
    model: pm.Model | None = None, *, proposal: str = "adaptive", sweeps: int | None = None
) -> list[BlockedStep]:
    """The steps for X and for (m, C), as `pm.sample(step=...)` takes them; see `LatentStep`."""
    return [LatentStep(proposal=proposal, sweeps=sweeps, model=model), ConjugateStep(model=model)]


# PyMC gives a variable to the first of the most competent methods, and NUTS never claims IDEAL.
STEP_METHODS.extend([LatentStep, ConjugateStep])
