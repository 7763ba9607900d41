"""Which inputs and conditions the output's scatter comes from."""

from typing import Any

import numpy as np
import pandas as pd

from ._axes import grid, text

COLUMNS = ["effect", "low", "high"]
MAX_PANELS = 12


def effects(answer: Any, *, axes: Any = None) -> Any:
    """Shapley effects with their credible intervals, the largest on top.

    `answer` is what `propagate` returns, or the table of its `sensitivity()`. A table of several
    outputs or conditions takes a panel for each.
    """
    table = answer.sensitivity() if hasattr(answer, "sensitivity") else answer
    if not isinstance(table, pd.DataFrame) or not set(COLUMNS) <= set(table.columns):
        raise TypeError(
            f"answer is a {type(answer).__name__}; pass what propagate returns, or the table of "
            f"its sensitivity(), with the columns {COLUMNS}."
        )
    parts = _parts(table)
    if len(parts) > MAX_PANELS:
        raise ValueError(
            f"answer has {len(parts)} outputs and conditions, and each takes a panel; pass the "
            f"rows of its sensitivity() for at most {MAX_PANELS}."
        )
    height = 0.9 + 0.35 * max(map(len, parts.values()))
    axes = grid(axes, len(parts), 1, (5.5, height))
    for ax, (title, part) in zip(axes, parts.items(), strict=True):
        ranked, places = part.sort_values("effect"), np.arange(len(part))
        ax.barh(places, ranked["effect"], height=0.6, alpha=0.5)
        ax.hlines(places, ranked["low"], ranked["high"], color="k")
        ax.set_yticks(places, [text(name) for name in ranked.index.get_level_values(-1)])
        ax.set(title=text(title), xlabel="share of the variance (Shapley effect)", xlim=(0, None))
    return axes


def _parts(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """By title. The last level of the index names the input, and the others name the panel."""
    titles = [""] * len(table)
    if table.index.nlevels > 1:
        keys = table.index.droplevel(-1).to_frame().to_dict("records")
        titles = [", ".join(f"{name} = {value}" for name, value in key.items()) for key in keys]
    return {str(title): part for title, part in table.groupby(np.array(titles), sort=False)}
