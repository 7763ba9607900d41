"""Did the search of the box leave a rival population open, or its modes poorly weighed?"""

import json

import numpy as np

from ..._compat import groups_of
from ...sampling.modes.report import OPEN_RIVALS, WEIGHT_ERROR
from ..fit import Finding, Fit, chance_of_success

# The standard error of a mode's share from which that share could mislead.
MOST_WEIGHT_ERROR = 0.05


def check(fit: Fit) -> list[Finding]:
    stats = groups_of(fit.idata).get("sample_stats")
    attributes = {} if stats is None else stats.attrs
    findings = []
    if (error := attributes.get(WEIGHT_ERROR, 0)) > MOST_WEIGHT_ERROR:
        text = (
            f"The shares of the posterior's modes are known only to about {error:.0%}. Sample each "
            "mode alone, within narrower bounds, and judge them apart."
        )
        findings.append(Finding(False, text))
    rivals = [np.array(inputs) for inputs in json.loads(attributes.get(OPEN_RIVALS, "[]"))]
    if places := [_place(fit, inputs) for inputs in rivals if _can_be_run(fit, inputs)]:
        text = (
            f"Another population, near {' or near '.join(places)}, may explain the data as well: "
            "the emulator is too poor there to tell. Add runs, which a campaign will send there, "
            "or rule it out with the bounds or a prior."
        )
        findings.append(Finding(False, text))
    return findings


def _points(fit: Fit, inputs: np.ndarray) -> np.ndarray:
    """Those of the rows, in natural units, were every case to have these inputs."""
    conditions = fit.study.conditions
    return fit.study.natural(fit.study.points(np.tile(inputs, (len(conditions), 1)), conditions))


def _place(fit: Fit, inputs: np.ndarray) -> str:
    problem, point = fit.problem, _points(fit, inputs)[0]
    return ", ".join(f"{problem.input_names[k]} = {point[k]:.4g}" for k in sorted(problem.free))


def _can_be_run(fit: Fit, inputs: np.ndarray) -> bool:
    """Where runs failed, the simulator explains nothing."""
    points, experiment = _points(fit, inputs), fit.problem.experiment_index
    chances = [
        chance_of_success(fit, points[experiment == e], e).mean() for e in np.unique(experiment)
    ]
    return bool(np.mean(chances) > 0.5)
