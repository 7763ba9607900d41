"""The observed cases, one by one."""

from typing import Any

import numpy as np
import pandas as pd

from ..problem import InverseProblem
from ..problem.scales import column_to_natural
from ..problem.series import label_position, shown
from ..trace.draws import Draws


def case_table(draws: Draws, prob: float) -> pd.DataFrame:
    problem, blocks = draws.problem, []
    if not problem.varying.size:
        raise ValueError(
            "Every input is shared, so the cases have none of their own; see summary()."
        )
    for k, scale in enumerate(problem.varying_scales):
        x = column_to_natural(draws.X[..., k], scale)
        quantiles = np.quantile(x, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=0)
        blocks.append(np.column_stack([x.mean(axis=0), x.std(axis=0), *quantiles]))
    index = pd.MultiIndex.from_product(
        [list(problem.case_labels), problem.varying_names], names=["case", "input"]
    )
    values = np.stack(blocks, axis=1).reshape(len(index), -1)
    return pd.DataFrame(values, index, ["mean", "sd", "median", "low", "high"])


def case_position(problem: InverseProblem, case: Any) -> int:
    labels = problem.case_labels
    if (position := label_position(labels, case)) is None:
        raise ValueError(
            f"case={case!r} was not observed; pass one of problem.case_labels: {shown(labels)}."
        )
    return position
