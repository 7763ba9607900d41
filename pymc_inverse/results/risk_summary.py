"""A prediction in plain words."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..diagnostics.digits import estimate_text
from ..diagnostics.fit import Finding
from ..propagation.ensemble import Ensemble, Entry
from ..propagation.estimators import Estimate
from ..propagation.question import Question
from ..propagation.search import LEAST_CHANCE
from .summary import Summary

PROB = 0.9
# Unknown cases are warned of from this share of the tail in question.
NOTABLE_UNKNOWN = 0.1
# Further runs are advised from this share of an interval's width.
NOTABLE_WIDTH = 0.25
# With known inputs, they are advised if the tail's chance is in doubt by more than this factor.
NOTABLE_FACTOR = 1.25


class Context(NamedTuple):
    """What a prediction's summary tells, beside its answers."""

    whom: str = "new cases"
    farthest: float | None = None  # see `farthest_case`
    question: Question = Question()
    runs: pd.DataFrame | None = None
    rounds: tuple[dict[str, Any], ...] = ()
    findings: tuple[Finding, ...] = ()


class Answer(NamedTuple):
    label: str
    entry: Entry
    question: Question
    estimate: Estimate


class RiskSummary(Summary):
    """Its `table` has each answer's `estimate`, the ends of its 90% interval, and the share of that
    interval's width which is `removable by runs`."""

    def __repr__(self) -> str:
        return repr(self._as_text())

    def _repr_html_(self) -> str:
        return self._as_text()._repr_html_()

    def _as_text(self) -> Summary:
        """Each row with the digits that its interval calls for."""
        cells = []
        for value, low, high, share in self.table.to_numpy().tolist():
            texts = [estimate_text(each, (high - low) or np.nan) for each in (value, low, high)]
            cells.append([*texts, f"{share:.0%}"])
        table = pd.DataFrame(cells, self.table.index, self.table.columns)
        return Summary(self.title, table, self.findings)


def summarise(
    ensemble: Ensemble,
    asked: list[tuple[Entry, Question]],
    label: Callable[[Entry], tuple[str, str]],
    context: Context,
) -> Summary:
    answers = []
    for entry, question in asked:
        output, where = label(entry)
        estimate = ensemble.answer(entry, question, PROB)
        answers.append(Answer(question.about(output) + where, entry, question, estimate))
    rows = [(a.estimate.value, *a.estimate.interval, share_of_runs(a)) for a in answers]
    columns = ["estimate", "5%", "95%", "removable by runs"]
    table = pd.DataFrame(rows, [answer.label for answer in answers], columns)
    doubts = doubts_of(ensemble, [(answer.entry, answer.estimate) for answer in answers])
    findings = [
        _width(ensemble, answers, context),
        *(Finding(False, text) for text in doubts),
        *_beyond_reach(answers),
        *_extrapolation(answers, context.farthest),
        *context.findings,
    ]
    return RiskSummary(_title(context), table, [(fine, text) for fine, text in findings])


def share_of_runs(answer: Answer) -> float:
    """Of the interval's width, on a logarithmic scale for a probability."""
    ends = np.array([answer.estimate.floor, answer.estimate.interval])
    if answer.question.kind != "quantile":
        smaller = 1 - ends if answer.estimate.value > 0.5 else ends
        ends = np.log(smaller.clip(LEAST_CHANCE))
    remaining, whole = (abs(high - low) for low, high in ends.tolist())
    return 1 - remaining / whole if whole > 0 and remaining < np.inf else 0.0


def doubts_of(ensemble: Ensemble, found: list[tuple[Entry, Estimate]]) -> list[str]:
    """What the answers could not take in, each said once."""
    worst: dict[int, tuple[float, Entry]] = {}
    # A quantile at 0 or 1 is only the extreme of the draws, and claims nothing.
    claims = [(entry, each) for entry, each in found if each.chance is not None]
    for entry, estimate in claims:
        unknown = estimate.unknown
        if unknown.sum() > max(NOTABLE_UNKNOWN * (estimate.chance or 0), LEAST_CHANCE):
            for reason in np.flatnonzero(unknown > NOTABLE_UNKNOWN * unknown.max()).tolist():
                worst[reason] = max(worst.get(reason, (0.0, entry)), (unknown[reason], entry))
    texts = [_unknown_text(ensemble, worst)] if worst else []
    if any(not estimate.is_resolved for _, estimate in claims):
        texts.append(
            "This tail is too rare for the draws by which these cases are known, so only the "
            "cautious end of its interval can be relied on. Sample more draws, or ask about a "
            "less rare event."
        )
    return texts


def _unknown_text(ensemble: Ensemble, shares: dict[int, tuple[float, Entry]]) -> str:
    places, cures = [], []
    for reason, (share, entry) in sorted(shares.items(), key=lambda item: -item[1][0]):
        if ensemble.source is None:
            return f"A share of {share:.2g} of the draws is not finite, and was left out."
        reach = ensemble.source(entry).reach
        places.append(f"{share:.2g} {reach.place(reason)}")
        cures.append(reach.cure_for(reason))
    return (
        f"The output is unknown for a share of the cases: {', '.join(places)}. The answer only "
        f"guesses at them, and its interval allows them any value. {' '.join(dict.fromkeys(cures))}"
    )


def _title(context: Context) -> str:
    if context.runs is None:
        return f"Prediction for {context.whom} (no further run)"
    counts = context.runs["status"].value_counts()
    others = "".join(f", {counts[s]} {s}" for s in ("failed", "killed", "pending") if s in counts)
    return f"Propagation for {context.whom} ({counts.get('done', 0)} good runs{others})"


def _width(ensemble: Ensemble, answers: list[Answer], context: Context) -> Finding:
    """What would narrow the interval that runs could narrow most."""
    if len(ensemble.best) == 1:
        return _width_of_one_population(ensemble, answers)
    answer = max(answers, key=share_of_runs)
    share = share_of_runs(answer)
    which = "the interval" if len(answers) == 1 else f"the interval for the {answer.label}"
    text = (
        f"More runs could remove {share:.0%} of the width of {which}. The other {1 - share:.0%} is "
        "doubt about the population, which only more measurements would remove."
    )
    if share < NOTABLE_WIDTH:
        return Finding(True, text)
    cure = "Aim some at it with pmi.propagate." if context.runs is None else "Raise the budget."
    return Finding(False, f"{text} {cure}")


def _width_of_one_population(ensemble: Ensemble, answers: list[Answer]) -> Finding:
    factors = [_factor(ensemble, answer) for answer in answers]
    factor, share = max(factors), share_of_runs(answers[int(np.argmax(factors))])
    doubt = f"to {factor - 1:.0%}" if factor < 2 else f"only to a factor of {factor:.2g}"
    text = (
        f"The tail's chance is known {doubt}. More runs could remove {share:.0%} of the interval's "
        "width, and the rest is Monte Carlo error."
    )
    return Finding(factor < NOTABLE_FACTOR or share < NOTABLE_WIDTH, text)


def _factor(ensemble: Ensemble, answer: Answer) -> float:
    """By which the chance of the smaller tail may differ from its estimate."""
    question, estimate = answer.question, answer.estimate
    if question.kind == "quantile":
        estimate = ensemble.exceedance(answer.entry, estimate.value, question.sign < 0, PROB)
    chances = np.array([estimate.value, *estimate.interval])
    value, low, high = (1 - chances if estimate.value > 0.5 else chances).clip(LEAST_CHANCE)
    return float(np.exp(np.abs(np.log([low / value, high / value])).max()))


def _beyond_reach(answers: list[Answer]) -> list[Finding]:
    chances = [answer.estimate.chance for answer in answers]
    if not any(chance is not None and chance < LEAST_CHANCE for chance in chances):
        return []
    text = (
        f"No case with a chance above {LEAST_CHANCE:g} was found on the other side of the "
        "threshold. Check its units and its direction."
    )
    return [Finding(False, text)]


def _extrapolation(answers: list[Answer], seen: float | None) -> list[Finding]:
    distances = [a.estimate.distance for a in answers if np.isfinite(a.estimate.distance)]
    if seen is None or not distances:
        return []
    distance = max(distances)
    text = (
        f"A typical case in this tail lies {distance:.1f} sds from the middle of the population, "
        f"and the most unusual observed case {seen:.1f}."
    )
    if distance <= seen:
        return [Finding(True, text)]
    assumption = "That the population is still normal there is an assumption that no data test."
    return [Finding(False, f"{text} {assumption}")]
