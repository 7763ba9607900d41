import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.graph.traversal import ancestors

import pymc_inverse as pmi
from pymc_inverse.model.conjugacy import INTERPRETED, UnsupportedModel, find_hierarchy
from pymc_inverse.model.multiples import multiple_of
from tests.model.handwritten import OURS, PRIOR, PROBLEM, by_hand, chosen_steps
from tests.support import curved

pytestmark = pytest.mark.usefixtures("interpreted")

CONJUGATE = {
    "quotient": lambda C: {"cov": C / 3},
    "product": lambda C: {"cov": 2 * C * (1 / 6)},
    "sum": lambda C: {"cov": C / 6 + C.T / 6 + 0},
    "data": lambda C: {"cov": C / pm.Data("a", 3.0)},
    "deterministic": lambda C: {"cov": pm.Deterministic("S", C / np.full((2, 2), 3))},
    "identity": lambda C: {"cov": pt.as_tensor(np.eye(2) / 3) @ C},
    "tau": lambda C: {"tau": 3 * pt.linalg.inv(C)},
    "chol": lambda C: {"chol": pt.linalg.cholesky(C) / np.sqrt(3)},
    "upper": lambda C: {"chol": pt.linalg.cholesky(C / 3, lower=False), "lower": False},
}
NOT_CONJUGATE = {
    "tiny term": lambda C: {"cov": C / 3 + 1e-30},
    "jitter": lambda C: {"cov": pm.gp.util.stabilize(C / 3)},
    "term that is zero for now": lambda C: {"cov": C / 3 + pm.Data("S", np.zeros((2, 2)))},
    "floor": lambda C: {"cov": pt.maximum(C, 1e-12)},
    "window": lambda C: {"cov": pt.switch(abs(C[0, 0] - 0.01) < 1e-3, 2 * C, C)},
    "diagonal": lambda C: {"cov": C * np.eye(2)},
    "weights that are equal for now": lambda C: {"cov": C * pm.Data("w", np.ones((2, 2)))},
    "a of C": lambda C: {"cov": C / C[0, 0]},
    "square": lambda C: {"cov": C * C},
    "reciprocal": lambda C: {"cov": 1 / C},
    "inverse": lambda C: {"tau": C},
    "wrong factor": lambda C: {"chol": pt.linalg.cholesky(C).T},
    "independent": lambda C: {"cov": np.eye(2)},
}


@pytest.mark.parametrize("form", CONJUGATE)
def test_a_is_read_from_any_conjugate_spelling(form):
    with pm.Model() as model:
        X = by_hand(CONJUGATE[form])[2]
    assert find_hierarchy(model, X).prior[1].eval(mode=INTERPRETED) == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize("form", NOT_CONJUGATE)
def test_nothing_else_is_taken_for_conjugate(form):
    with pm.Model():
        by_hand(NOT_CONJUGATE[form])
        with pytest.raises(UnsupportedModel, match="prior of 'm' is not conjugate"):
            pmi.gibbs_steps()


def test_the_model_is_judged_as_it_stands_when_sampling_begins():
    with pm.Model() as model:
        X = by_hand()[2]
    assert chosen_steps(model) == OURS
    with model:
        pmi.Measurements("again", X, problem=PROBLEM, emulator=curved)
    assert chosen_steps(model) == {"NUTS": 3}
    with pm.Model() as model:
        by_hand(NOT_CONJUGATE["jitter"])
    assert chosen_steps(model) == {"NUTS": 3}


RULES = [
    lambda A: A * 0.3,
    lambda A: A / 7,
    lambda A: A + A,
    lambda A: A + 1e-3 * np.eye(2),
    lambda A: A * A,
    lambda A: A.T,
    lambda A: A @ A.T,
    lambda A: A.T @ A,
    pt.linalg.inv,
    pt.linalg.cholesky,
]


@given(st.lists(st.sampled_from(RULES), max_size=4))
def test_what_is_proved_of_a_graph_holds_for_its_values(rules):
    graph = C = pt.matrix()
    for rule in rules:
        graph = rule(graph)
    multiple = multiple_of(graph, C, lambda g: C in set(ancestors([g])))
    if multiple is not None:
        value = PRIOR.scale + 0.01
        lower = np.linalg.cholesky(value)
        forms = {"C": value, "inverse": np.linalg.inv(value), "lower": lower, "upper": lower.T}
        expected = multiple.factor.eval(mode=INTERPRETED) * forms[multiple.form]
        np.testing.assert_allclose(graph.eval({C: value}, mode=INTERPRETED), expected, rtol=1e-9)
