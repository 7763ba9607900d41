"""Every name that a release's docs/api.md showed, as data/make_fixtures.py listed them then.

A line of such a list is a path from the package, with its parameters if it can be called, or
"class: attribute" for a documented attribute of the class's instances.
"""

import inspect
import subprocess
import sys
from operator import attrgetter

import pytest

import pymc_inverse as pmi
from tests.support import DATA, QUICK, SHORT_CHAINS, curved, curved_problem, default_now

LINES = sorted(
    {line for path in DATA.glob("names_*.txt") for line in path.read_text().splitlines()}
)
ATTRIBUTES = [line.split(": ") for line in LINES if ": " in line]
PATHS = sorted({line.partition("(")[0] for line in LINES if ": " not in line})
# A distribution that has no __new__ of its own takes PyMC's parameters, whatever they are.
CALLS = [line for line in LINES if "(" in line and "(name, *args" not in line]

# Importing a module makes it an attribute of the package, so the attributes are tried first.
FRESH_PROCESS = """
import importlib, inspect, operator, sys
import pymc_inverse as pmi

def exists(path):
    try:
        operator.attrgetter(path)(pmi)
    except AttributeError:
        return False
    return True

missing = [path for path in sys.argv[1:] if not exists(path)]
assert not missing, missing
for path in sys.argv[1:]:
    owner = path.rpartition(".")[0]
    if owner and not inspect.isclass(value := operator.attrgetter(owner)(pmi)):
        assert importlib.import_module("pymc_inverse." + owner) is value, owner
"""


def test_every_path_is_an_attribute_after_a_bare_import_and_can_be_imported():
    assert {"report.Summary", "prediction.Prediction.quantile", "plots.fit"} <= set(PATHS)
    command = [sys.executable, "-c", FRESH_PROCESS, *PATHS]
    done = subprocess.run(command, cwd=DATA.parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_star_import_gives_every_released_name():
    for path in PATHS:
        owner, _, name = path.rpartition(".")
        holder = attrgetter(owner)(pmi) if owner else pmi
        if inspect.ismodule(holder) and name != "__version__":
            assert name in holder.__all__, path


def released_signature(line):
    source = f"def released({line.partition('(')[2]}: pass"
    scope = {}
    exec(source, scope)
    return inspect.signature(scope["released"])


def present_signature(line):
    value = attrgetter(line.partition("(")[0])(pmi)
    if hasattr(value, "competence"):  # a PyMC step, whose __new__ takes anything
        return inspect.signature(value.__init__.__get__(object()))
    return inspect.signature(value)


@pytest.mark.parametrize("line", CALLS, ids=lambda line: line.partition("(")[0])
def test_every_parameter_keeps_its_name_its_place_and_its_default(line):
    then, now = released_signature(line).parameters, present_signature(line)
    named = {k: k for k, old in then.items() if old.kind != old.VAR_KEYWORD}
    positional = [k for k, old in then.items() if old.kind == old.POSITIONAL_OR_KEYWORD]
    keywords = {k: k for k in named if k not in positional}
    assert now.bind(*positional, **keywords).arguments == named
    assert now.bind(**named).arguments == named
    now.bind(**{k: k for k in named if then[k].default is then[k].empty})
    for name in named:
        if then[name].default not in (inspect.Parameter.empty, ...):
            assert now.parameters[name].default == default_now(name, then[name].default), name
    if len(named) < len(then):
        assert any(new.kind == new.VAR_KEYWORD for new in now.parameters.values())


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_every_documented_attribute_is_on_an_instance():
    result = pmi.calibrate(
        curved_problem(), curved, budget=8, criterion=None, random_seed=0, **QUICK
    )
    instances = [
        result,
        result.problem,
        result.problem.prior,
        result.emulator,
        result.accuracy,
        result.convergence,
        result.summary(),
        result.predict([0.5], n_cases=2),
        result.new_cases(result.problem.observed[:1], conditions=result.problem.conditions[:1]),
        pmi.NoisePrior(0.1),
        pmi.criteria.ECD(),
        pmi.criteria.WIMSE(),
        pmi.simulators.CommandError("It failed."),
    ]
    assert ["Kriging", "X_train_"] in ATTRIBUTES
    for path, name in ATTRIBUTES:
        instance = next(one for one in instances if isinstance(one, attrgetter(path)(pmi)))
        assert hasattr(instance, name), f"{path}.{name}"
