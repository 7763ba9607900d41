"""Every difference between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x, and all that we
know of their internals.
"""

import inspect
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends import NDArray
from pymc.backends.base import MultiTrace
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.util import treedict
from pytensor.graph.op import Op

from ._netcdf import storable

ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1
if ARVIZ_1:
    from arviz_stats.base import array_stats

# `arviz.InferenceData` with ArviZ 0.x and `xarray.DataTree` with ArviZ 1.x.
Trace: TypeAlias = Any
# ArviZ 0.x has no `psense`, and PyMC 5 refuses to compute a group of densities that a trace has.
TRACES_HOLD_DENSITIES = ARVIZ_1
# The attribute of a group whose values are computed when they are first read.
ON_DEMAND = "computed_on_demand"


# Our random variables and simulators are Python by design, so PyTensor's notice is only noise.
warnings.filterwarnings("ignore", message=r"Numba will use object mode to run pymc_inverse\.")


class ChainHook:
    """Sends either PyMC's signal that a step begins a new chain to `start_chain`."""

    def start_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        self.start_chain(np.random.default_rng(rng))

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.start_chain(np.random.default_rng(rng))


def restart_step(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Make a step begin a new chain, as `pm.sample` does."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
    step.tune = True
    for method in getattr(step, "methods", [step]):
        method.tune = True
        if hasattr(method, "reset_tuning"):
            method.reset_tuning()


def trace_at(model: Any, point: dict[str, np.ndarray]) -> Trace:
    """What `pm.sample` would return if its one draw were this point."""
    chain = NDArray(model=model, test_point=point)
    chain.setup(draws=1, chain=0)
    takes_warmup = "in_warmup" in inspect.signature(chain.record).parameters
    chain.record(point, **({"in_warmup": False} if takes_warmup else {}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the real trace will give them
        return pm.to_inference_data(MultiTrace([chain]), model=model)


def _keywords(*functions: Any) -> frozenset[str]:
    return frozenset(name for f in functions for name in inspect.signature(f).parameters)


# What a step of PyMC's own NUTS takes. Other libraries' NUTS have further options.
NUTS_OPTIONS = _keywords(pm.NUTS.__init__, BaseHMC.__init__)


class StepRequest(NamedTuple):
    model: Any
    unassigned: list[Any]  # the random variables for which the user gave no step
    external_nuts: bool  # `nuts_sampler`, or an option, is that of another library
    nuts_options: bool  # such as `target_accept`


def step_request() -> StepRequest | None:
    """What PyMC is choosing steps for, if it is.

    It shows a step's `competence` one variable, and neither the model, which `pm.sample(model=)`
    does not make the current one, nor the call's options.
    """
    choosing = _caller("pymc.sampling.mcmc", "assign_step_methods")
    if choosing is None or "model" not in choosing:
        return None
    model, assigned = choosing["model"], choosing.get("assigned_vars", ())
    call = _caller("pymc.sampling.mcmc", "sample") or {}
    keywords = call.get("kwargs", {})
    options = set(keywords.get("nuts", ())) | (NUTS_OPTIONS & set(keywords))
    return StepRequest(
        model,
        [rv for rv in model.free_RVs if model.rvs_to_values[rv] not in assigned],
        call.get("nuts_sampler") not in (None, "pymc") or not options <= NUTS_OPTIONS,
        "nuts" in keywords or bool(options),
    )


def gather_nuts_options() -> None:
    """Make the running `pm.sample(max_treedepth=12)` mean `nuts={"max_treedepth": 12}`.

    PyMC does that for `target_accept`. Any other option it takes only if its own NUTS is the only
    step, so not beside ours, nor if it finds nutpie.
    """
    keywords = (_caller("pymc.sampling.mcmc", "sample") or {}).get("kwargs", {})
    loose = {name: keywords.pop(name) for name in NUTS_OPTIONS & set(keywords)}
    if loose:
        keywords["nuts"] = keywords.get("nuts", {}) | loose


def computing_log_likelihood(op: Any) -> bool:
    """Whether `pm.compute_log_likelihood` wants the logp of this Op's own variable.

    It does not say so, and asks in the same way as a sampler, or a mixture that holds the Op.
    """
    call = _caller("pymc.stats.log_density", "compute_log_density") or {}
    wanted = call.get("vars", ()) if call.get("kind") == "likelihood" else ()
    return any(rv.owner.op == op for rv in wanted)


class _InitialValues(treedict):
    def values(self) -> Any:
        if _caller("pymc.stats.log_density", "compute_log_density") is None:
            return super().values()
        return dict.fromkeys(self).values()


def _allow_log_likelihood() -> None:
    """Let `pm.compute_log_likelihood` take the current model even if it has an `initval`.

    PyMC copies the model there, and refuses to copy initial values, though it has no use for them.
    They are hidden from that call alone: `pm.do` and the like would lose them in silence.
    """
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        return
    initial_values = model.root.rvs_to_initial_values
    if type(initial_values) is treedict:
        initial_values.__class__ = _InitialValues  # in place, since sub-models write to it


def numba_is_pickling() -> bool:
    """Numba pickles the Python objects that compiled code calls back, as a user would."""
    return _caller("numba.core.serialize", "dumps") is not None


def _caller(module: str, function: str) -> dict[str, Any] | None:
    """The local variables of the innermost running call to a function.

    Unlike patching PyMC, this leaves other models alone. Should a later version rename the
    function, its callers here fall back on what is slower or coarser, or on PyMC's own refusal.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == function and frame.f_globals.get("__name__") == module:
            return dict(frame.f_locals)
        frame = frame.f_back
    return None


def with_pullback(op: Any) -> Any:
    """Install an Op class's `vector_jacobian` under the name that this PyTensor calls."""
    setattr(op, "pullback" if hasattr(Op, "pullback") else "L_op", op.vector_jacobian)
    return op


def call_rv(op: Any, *parameters: Any, rng: Any = None, **kwargs: Any) -> Any:
    """Apply one of our RandomVariable Ops, as its model is being built."""
    _allow_log_likelihood()
    # PyTensor 3 wants the generator passed in and out explicitly.
    if not hasattr(pt.random, "shared_rng"):
        return op(*parameters, rng=rng, **kwargs)
    rng = pt.random.shared_rng(seed=None) if rng is None else rng
    return op(*parameters, rng=rng, return_next_rng=True, **kwargs)[1]


def rhat(draws: np.ndarray) -> float:
    """Of one quantity's (chain, draw) array."""
    return float(array_stats.rhat(draws) if ARVIZ_1 else az.rhat(draws))


def bulk_ess(draws: np.ndarray) -> float:
    return float(array_stats.ess(draws) if ARVIZ_1 else az.ess(draws))


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Smoothed, normalised log-weights and k-hat."""
    # ArviZ 1 expects a log-likelihood, whose negative is the log-weight.
    smoothed, k = array_stats.psislw(-log_weights) if ARVIZ_1 else az.psislw(log_weights.copy())
    return np.asarray(smoothed), float(k)


def make_trace(groups: Mapping[str, xr.Dataset]) -> Trace:
    return xr.DataTree.from_dict(dict(groups)) if ARVIZ_1 else az.InferenceData(**groups)


def groups_of(trace: Trace) -> dict[str, xr.Dataset]:
    if isinstance(trace, xr.DataTree):
        return {str(name): node.to_dataset() for name, node in trace.children.items()}
    if not callable(getattr(trace, "groups", None)):
        raise TypeError(
            f"idata is a {type(trace).__name__}; pass the trace returned by pm.sample or "
            "pmi.sample, or result.idata."
        )
    return {name: trace[name] for name in trace.groups()}


def write_trace(trace: Trace, path: Path) -> None:
    """Without the groups that are computed on demand: storing must be quick, and must not fail."""
    groups = {name: one for name, one in groups_of(trace).items() if ON_DEMAND not in one.attrs}
    xr.DataTree.from_dict(storable(groups)).to_netcdf(path, engine="h5netcdf")
