"""The manual's recipe, run as it is written, against the package's own answer."""

from pathlib import Path

import numpy as np
import pytest

from docs.run_code import BLOCK

PAGE = Path(__file__).parents[2] / "docs" / "handover.md"


@pytest.mark.any_stack
@pytest.mark.long
def test_scipy_and_openturns_get_the_population_with_its_uncertainty():
    pytest.importorskip("openturns")
    page = {}
    for _, source in BLOCK.findall(PAGE.read_text(encoding="utf-8")):
        exec(source, page)
    by_scipy, by_form = np.array(page["by_scipy"]), np.array(page["by_openturns"])
    # Population by population: SciPy counts among 20,000 cases, and FORM is almost exact here.
    error = np.sqrt(by_form / 20_000)
    np.testing.assert_array_less(np.abs(by_scipy - by_form), 4 * error + 0.02 * by_form + 1e-4)

    own = page["result"].predict(random_seed=0).exceedance({"y1": 47}, below=True).iloc[0]
    error = by_form.std() * np.sqrt(1 / 400 + 1 / 200)  # each takes its own populations
    assert abs(by_form.mean() - own["probability"]) < 4 * error
    inside = ((own["low"] < by_form) & (by_form < own["high"])).mean()
    assert abs(inside - 0.9) < 4 * np.sqrt(0.09 * (1 / 400 + 1 / 200))

    m, C = page["populations"][0]
    law = page["laws"][0]
    assert law.getMean()[0] == pytest.approx(np.exp(m[0] + C[0, 0] / 2))
    assert law.getCovariance()[0, 1] == pytest.approx(law.getMean()[0] * C[0, 1], rel=1e-3)
    means = np.mean([one.getMean() for one in page["laws"]], axis=0)
    np.testing.assert_allclose(page["new_bar"].getMean(), means)
