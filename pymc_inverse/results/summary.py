"""A result in plain words."""

import html
import textwrap
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from .._compat import Trace
from ..diagnostics.digits import estimate_text
from ..problem import InverseProblem
from ..problem.scales import column_to_natural, scale_label
from ..problem.unknowns import KINDS, Unknown, unknowns_of
from ..trace.draws import draws_of, has_population, own_parameters, posterior_of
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
        return "\n".join([self.title, "", _printed(self.table).to_string(), "", *lines])

    def _repr_html_(self) -> str:
        items = "".join(
            f"<li>{'✓' if fine else '⚠'} {html.escape(text)}</li>" for fine, text in self.findings
        )
        return (
            f"<p><b>{html.escape(self.title)}</b></p>{_printed(self.table).to_html()}"
            f'<ul style="list-style: none; padding: 0">{items}</ul>'
        )


def parameter_table(idata: Trace, problem: InverseProblem) -> pd.DataFrame:
    rows = parameter_draws(idata, problem)
    columns = np.array(list(rows.values()))
    low, high = np.quantile(columns, [0.05, 0.95], axis=1)
    statistics = {"mean": columns.mean(axis=1), "sd": columns.std(axis=1), "5%": low, "95%": high}
    return pd.DataFrame(statistics, list(rows))


def parameter_draws(idata: Trace, problem: InverseProblem) -> dict[str, np.ndarray]:
    own, posterior = own_parameters(idata), posterior_of(idata)
    rows = _population(idata, problem)
    if not has_population(idata, problem):  # these describe the observed cases, and no more
        rows = {
            k.replace("m[", "mean[", 1) + " of the cases": v
            for k, v in rows.items()
            if "_natural" not in k
        }
    shown = {"m", "C", "sd"} if has_population(idata, problem) else set()
    for name, unknown in unknowns_of(problem).items():
        # The user's own model may state the noise in another way.
        if KINDS[name].reported and name in posterior:
            rows |= _global(name, unknown, draws_of(idata, problem, name), problem)
            shown.add(name)
    for name in (name for name in own if name not in shown):
        rows |= _entries(name, posterior[name])
    return rows


def _global(
    name: str, unknown: Unknown, draws: np.ndarray, problem: InverseProblem
) -> dict[str, np.ndarray]:
    if not unknown.shape:
        return {name: draws}
    rows = {}
    for k, label in enumerate(unknown.labels):
        rows[f"{name}[{label}]"] = draws[:, k]
        if name == "shared":  # in natural units too
            scale = problem.scales[problem.shared.columns[k]]
            rows[f"shared[{problem.shared_names[k]}]"] = column_to_natural(draws[:, k], scale)
    return rows


def _population(idata: Trace, problem: InverseProblem) -> dict[str, np.ndarray]:
    values, rows = {name: draws_of(idata, problem, name) for name in ("m", "C")}, {}
    for kind, draws in ({"m": values["m"]} | derived(problem, values)).items():
        for k, (name, scale) in enumerate(
            zip(problem.varying_names, problem.varying_scales, strict=True)
        ):
            if kind in ("m", "sd"):
                rows[f"{kind}[{scale_label(name, scale)}]"] = draws[:, k]
            elif kind != "corr" and scale != "linear":
                rows[f"{kind}[{name}]"] = draws[:, k]
    return rows


def _entries(name: str, variable: xr.DataArray) -> dict[str, np.ndarray]:
    """A variable of the user's own model, entry by entry."""
    variable = variable.transpose("chain", "draw", ...)
    labels = product(*(variable[dim].to_numpy().astype(str) for dim in variable.dims[2:]))
    columns = variable.to_numpy().reshape(np.prod(variable.shape[:2]), -1).T
    return {
        f"{name}[{', '.join(label)}]" if label else name: column
        for label, column in zip(labels, columns, strict=True)
    }


def _printed(table: pd.DataFrame) -> pd.DataFrame:
    """As text, each row with the digits that its sd calls for."""
    spreads = table["sd"] if "sd" in table else np.full(len(table), np.nan)
    cells = [
        [estimate_text(value, spread) if isinstance(value, float) else value for value in row]
        for row, spread in zip(table.itertuples(index=False), spreads, strict=True)
    ]
    return pd.DataFrame(cells, table.index, table.columns)
