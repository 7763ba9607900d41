"""The exceedance curve of a prediction."""

from typing import Any

import numpy as np

from .._checks import fraction
from ..propagation.ensemble import Ensemble, Entry
from ..propagation.estimators import pooled_quantile, probability
from ..propagation.question import Question, flag, level_of
from ..results.prediction import Prediction
from ._axes import panels, text

MOST_PANELS = 12
N_THRESHOLDS = 32
# A curve ends at this chance, or at this share of the one in question.
USUAL_CHANCE, BEYOND = 1e-4, 0.1
RAREST = 1e-10


def tail(
    prediction: Prediction,
    *,
    below: bool | None = None,
    down_to: float | None = None,
    prob: float = 0.9,
    axes: Any = None,
) -> Any:
    """The chance of exceeding each value, on a logarithmic axis, with its `prob` credible band.

    The inner band is what would remain after any number of further runs. `below` shows the lower
    tail, and `down_to` is the least chance shown; by default both follow the question that
    `propagate` was asked. There is a panel for each condition and output.
    """
    if not isinstance(prediction, Prediction):
        raise TypeError(
            f"prediction is a {type(prediction).__name__}; pass what pmi.propagate or "
            "result.predict returns."
        )
    ensemble, question = prediction._answers(), prediction._context.question
    if len(entries := ensemble.entries) > MOST_PANELS:
        raise ValueError(
            f"prediction has {len(entries)} conditions and outputs, which is too many to plot; "
            f"predict at most {MOST_PANELS}."
        )
    sign = question.sign if below is None else -1.0 if flag(below, "below") else 1.0
    prob = fraction(prob, "prob")
    least = None if down_to is None else level_of(down_to, "down_to")
    found = panels(axes, len(entries))
    for ax, entry in zip(found, entries, strict=True):
        mark = _asked_point(ensemble, entry, question) if sign == question.sign else None
        chance = USUAL_CHANCE if mark is None else np.clip(BEYOND * mark[1], RAREST, USUAL_CHANCE)
        _draw_curve(ax, ensemble, entry, sign, least or chance, prob)
        if mark is not None and mark[1] > ax.get_ylim()[0]:
            ax.plot(*mark, "o", color="C3", label="the question")
        name, where = map(text, prediction._label(entry))
        ax.set(xlabel=name + where, ylabel=f"chance of {'more' if sign > 0 else 'less'}")
    found[0].legend(frameon=False, fontsize=8)
    return found


def _asked_point(
    ensemble: Ensemble, entry: Entry, question: Question
) -> tuple[float, float] | None:
    if question.kind is None:
        return None
    value = ensemble.answer(entry, question, 0.9).value
    if question.kind == "quantile":
        return value, min(question.value, 1 - question.value)
    return question.value, value


def _draw_curve(
    ax: Any, ensemble: Ensemble, entry: Entry, sign: float, least: float, prob: float
) -> None:
    sample = ensemble.curve(entry, sign, least)
    ends = pooled_quantile(sample, 0.5), pooled_quantile(sample, least)
    thresholds = np.linspace(*ends, N_THRESHOLDS)
    estimates = [probability(sample, threshold, prob) for threshold in thresholds]
    x, style = sign * thresholds, {"color": "C0", "lw": 0}
    whole = np.transpose([estimate.interval for estimate in estimates])
    ax.fill_between(x, *whole, alpha=0.15, label=f"{prob:.0%} interval", **style)
    if len(sample.best) > 1:
        floor = np.transpose([estimate.floor for estimate in estimates])
        ax.fill_between(x, *floor, alpha=0.3, label="of the population alone", **style)
    ax.plot(x, [estimate.value for estimate in estimates], color="C0", label="estimate")
    ax.set(yscale="log", ylim=(least, 1))
