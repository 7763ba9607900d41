"""Did a run return a failure code in place of an answer?"""

from ...emulator.failures.screening import SET_ASIDE, STATED, listing, objection
from ..fit import Finding, Fit


def check(fit: Fit) -> list[Finding]:
    return _set_aside(fit) + _fitted(fit)


def _set_aside(fit: Fit) -> list[Finding]:
    """The runs that a campaign left out."""
    runs = fit.runs
    messages = runs.loc[runs["status"] == "failed", "message"]
    messages = messages[[message.startswith(SET_ASIDE) for message in messages]]
    if messages.empty:
        return []
    named = listing([f"run {k}, {m.partition(': ')[2]}" for k, m in messages.items()])
    if all(message.startswith(STATED) for message in messages):
        return [Finding(True, f"These runs returned a stated failure code: {named}.")]
    text = (
        f"These runs seem to have returned a failure code, and were set aside as failed: {named}. "
        "Their values stay in `runs`. To confirm that, list the codes in "
        "emulator=pmi.Kriging.learned(failure_codes=[...]); if they are true outputs, pass an "
        "empty list."
    )
    return [Finding(False, text)]


def _fitted(fit: Fit) -> list[Finding]:
    """The runs that the user's own emulator should have left out."""
    text = objection(fit.problem, fit.study.emulators)
    return [Finding(False, text)] if text else []
