"""The one loop that spends a budget: interrupted runs first, then retries, then new points."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import cast

from rich.progress import Progress

from ...likelihood.response import convention
from ...problem import InverseProblem
from ...problem.runs import label_of
from ...problem.setup import Subject
from ..storing.record import Record, by_part, n_good, part_of, spent
from ..storing.store import CampaignError
from .runner import Runner
from .spawning import refuse_while_importing_script

# With no good run yet, this many failures in a row mean that the simulator itself is broken.
MAX_FIRST_FAILURES = 4


def spend(
    runner: Runner,
    choose: Callable[[int], list[Record]],
    judged: Callable[[list[Record]], list[Record]],
    budget: int,
    retries: int,
    progress: Progress,
    title: str = "Running",
) -> None:
    """Keep the workers busy until the budget is spent or `choose` has nothing more to offer."""
    store, problem, choosing = runner.store, runner.problem, True
    ended: Counter[int] = Counter()
    worked: set[int] = set()
    parts = by_part(store.records, problem)
    ready = [r for own in parts for r in own if r.managed and r.status == "pending"]
    # If nothing has ever worked, the fault was probably not in the points.
    mended = {r.id for own in parts if not n_good(own) for r in own}
    task = progress.add_task(title, total=budget)

    def next_runs(size: int) -> list[Record]:
        for record in store.records:
            again = record.attempts <= retries or record.id in mended
            # A run that has ended but has not been collected yet still holds its worker.
            if (
                record.managed
                and record.status == "failed"
                and again
                and part_of(record, problem) is not None
                and record.id not in runner.running
            ):
                mended.discard(record.id)
                store.save(retry := replace(record, status="pending", attempts=record.attempts + 1))
                return [retry]
        nonlocal choosing
        chosen = choose(size) if choosing else []
        choosing = bool(chosen)
        return chosen

    while True:
        while runner.idle:
            room = min(runner.idle, budget - spent(store.records))
            ready = ready or (next_runs(room) if room > 0 else [])
            if not ready:
                break
            if (bound := (ready[0].round or {}).get("bound")) is not None:
                progress.update(task, description=f"Running (error under {bound:.2f} sd)")
            refuse_while_importing_script()
            runner.start(ready.pop(0))
        if not runner.running:
            break
        ended.update(part_of(record, problem) or 0 for record in runner.wait())
        progress.update(task, completed=spent(store.records) - len(runner.running) - len(ready))
        for e in {e for e, count in ended.items() if count >= MAX_FIRST_FAILURES} - worked:
            if not n_good(own := by_part(judged(store.records), problem)[e]):
                raise too_few_runs(problem, e, own, "No run has worked yet.")
            worked.add(e)
    progress.remove_task(task)


def too_few_runs(problem: Subject, e: int, records: list[Record], what: str) -> CampaignError:
    if (label := label_of(problem, e)) is not None:
        what = f"Experiment {label!r}: {what}"
    failed = [record for record in records if record.status == "failed"]
    if not failed:
        return CampaignError(f"{what} Make more runs.")
    usage = convention(cast(InverseProblem, problem.parts[e]))  # it reads only the names
    return CampaignError(
        f"{what} Mend the simulator and run again: {len(failed)} failed, the last, at "
        f"{failed[-1].point}, with\n{failed[-1].message}\nNote that {usage}."
    )
