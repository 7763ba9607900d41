"""A result in plain words."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._compat import Trace
from ..problem import InverseProblem
from ..problem.scales import scale_label
from ..trace.draws import draws_of
from ..trace.layout import derived


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, and displays in a notebook.

    Attributes
    ----------
    table : DataFrame
        The posterior mean, sd and 90% interval of each parameter.
    findings : list of (bool, str)
        Whether each check passed, and what it found.
    """

    title: str
    table: pd.DataFrame
    findings: list[tuple[bool, str]]

    def __repr__(self) -> str:
        lines = [
            textwrap.fill(
                text, 96, initial_indent=" ok " if fine else " !! ", subsequent_indent="    "
            )
            for fine, text in self.findings
        ]
        return "\n".join([self.title, "", self.table.to_string(float_format=_number), "", *lines])

    def _repr_html_(self) -> str:
        items = "".join(
            f"<li>{'✓' if fine else '⚠'} {html.escape(text)}</li>" for fine, text in self.findings
        )
        return (
            f"<p><b>{html.escape(self.title)}</b></p>{self.table.to_html(float_format=_number)}"
            f'<ul style="list-style: none; padding: 0">{items}</ul>'
        )


def parameter_table(idata: Trace, problem: InverseProblem) -> pd.DataFrame:
    m = draws_of(idata, problem, "m")
    values = {"m": m, **derived(problem, m, draws_of(idata, problem, "C"), None)}
    rows = {}
    for kind, draws in values.items():
        for k, (name, scale) in enumerate(
            zip(problem.varying_names, problem.varying_scales, strict=True)
        ):
            if kind in ("m", "sd"):
                rows[f"{kind}[{scale_label(name, scale)}]"] = draws[:, k]
            elif kind != "corr" and scale != "linear":
                rows[f"{kind}[{name}]"] = draws[:, k]
    if problem.noise_prior is not None:
        noise = draws_of(idata, problem, "noise_sd")
        rows |= {f"noise_sd[{name}]": noise[:, j] for j, name in enumerate(problem.output_names)}
    if problem.noise_length_prior is not None:
        rows["noise_length"] = draws_of(idata, problem, "noise_length")
    columns = np.array(list(rows.values()))
    low, high = np.quantile(columns, [0.05, 0.95], axis=1)
    statistics = {"mean": columns.mean(axis=1), "sd": columns.std(axis=1), "5%": low, "95%": high}
    return pd.DataFrame(statistics, list(rows))


def _number(value: float) -> str:
    return f"{value:.4g}"
