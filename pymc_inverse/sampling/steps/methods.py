"""The PyMC step methods: thin shells around the chain that `sample` runs too."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from ..._checks import Seed, choice, count
from ..._compat import ChainHook
from ..chain import MOVES, Chain
from ..target import State
from ..tuning.tuner import Tuner
from .binding import Binding, Point
from .claims import role_of
from .initial import completed, lacks_inputs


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
            self.chain = Chain(self.binding.target, state, self.rng, self.binding.extra)
            if self.leads or lacks_inputs(state):
                # A draw now would erase the initial m and C before anything had used them.
                return point, [{"conjugate_accepted": False}]
        chain = self.chain
        chain.state = state
        accepted = chain.move_population(chain.augmented_prior())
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
    stats_dtypes_shapes: ClassVar[dict] = {f"{move}_acceptance": (float, []) for move in MOVES}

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
        super().__init__(vars, model, rng, kwargs)

    def step(self, point: Point) -> tuple[Point, list[dict]]:
        state = self._read(point)
        if self.chain is None:
            self.chain = self._start(
                Chain(self.binding.target, state, self.rng, self.binding.extra)
            )
        else:
            self.chain.state = state
        chain = self.chain
        if self.tuner is None:
            if (sweeps := self.sweeps or 1) > 1:
                chain.advance(sweeps - 1)
            chain.move_sites()
        elif not self.tune:
            chain.advance(self.sweeps)
        elif self.tuner.settled:
            chain.advance(1)
        else:
            for _ in range(max(chain.sweeps // 2, 10 * (not self.tuner.active), 1)):
                self.tuner.sweep()
        new = self.binding.write(point, chain.state.m, chain.state.C, chain.state.x)
        return new, [chain.take_acceptance()]

    def _start(self, chain: Chain) -> Chain:
        chain.state = completed(chain.state, chain.target, chain.extra, self.rng)
        self.tuner = Tuner([chain]) if self.proposal == "adaptive" else None
        return chain


def gibbs_steps(
    model: pm.Model | None = None, *, proposal: str = "adaptive", sweeps: int | None = None
) -> list[BlockedStep]:
    """The steps for X and for (m, C), as `pm.sample(step=...)` takes them; see `LatentStep`."""
    return [LatentStep(proposal=proposal, sweeps=sweeps, model=model), ConjugateStep(model=model)]


# PyMC gives a variable to the first of the most competent methods, and NUTS never claims IDEAL.
STEP_METHODS.extend([LatentStep, ConjugateStep])
