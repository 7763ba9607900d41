"""The one loop that spends a budget: interrupted runs first, then retries, then new points."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from rich.progress import Progress

from ...likelihood.response import convention
from ...problem.runs import label_of
from ...problem.setup import Subject
from ..storing.record import Record, by_part, n_good, part_of, spent
from ..storing.store import CampaignError
from .runner import JobsUnderWay, Runner
from .spawning import refuse_while_importing_script

__all__ = ["JobsUnderWay", "spend", "too_few_runs"]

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
    """Keep the workers busy until the budget is spent or `choose` has nothing more to offer.

    With a queue that does not wait, this raises `JobsUnderWay` once it is full.
    """
    store, problem, choosing = runner.store, runner.problem, True
    ended: Counter[int] = Counter()
    worked: set[int] = set()

    def check_first_runs(records: list[Record]) -> None:
        ended.update(part_of(record, problem) or 0 for record in records)
        for e in {e for e, count in ended.items() if count >= MAX_FIRST_FAILURES} - worked:
            if not n_good(own := by_part(judged(store.records), problem)[e]):
                raise too_few_runs(problem, e, own, "No run has worked yet.")
            worked.add(e)

    if runner.resume() and not runner.waits:
        # No one call sees many runs end, so the tries of earlier calls count too.
        tried = [r for r in store.records if r.status != "pending"]
        check_first_runs([record for record in tried for _ in range(record.attempts)])
    parts = by_part(store.records, problem)
    pending = [r for own in parts for r in own if r.managed and r.status == "pending"]
    ready = [record for record in pending if record.id not in runner.under_way]
    # If nothing has ever worked, the fault was probably not in the points.
    mended = {r.id for own in parts if not n_good(own) for r in own}
    task = progress.add_task(title, total=budget)

    def next_runs(size: int) -> list[Record]:
        for record in store.records:
            if record.status == "killed":
                again = record.attempts <= retries or runner.has_more_room(record)
            else:
                again = record.attempts <= retries or record.id in mended
            if (
                record.managed
                and record.status in ("failed", "killed")
                and again
                and part_of(record, problem) is not None
                and record.id not in runner.under_way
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
        if not runner.under_way:
            break
        check_first_runs(runner.wait())
        progress.update(task, completed=spent(store.records) - len(runner.under_way) - len(ready))
    progress.remove_task(task)


def too_few_runs(problem: Subject, e: int, records: list[Record], what: str) -> CampaignError:
    if (label := label_of(problem, e)) is not None:
        what = f"Experiment {label!r}: {what}"
    failed = [record for record in records if record.status == "failed"]
    killed = [record for record in records if record.status == "killed"]
    if len(killed) > len(failed):
        return CampaignError(f"{what} {len(killed)} were killed. {killed[-1].message}")
    if not failed:
        return CampaignError(f"{what} Make more runs.")
    return CampaignError(
        f"{what} Mend the simulator and run again: {len(failed)} failed, the last, at "
        f"{failed[-1].point}, with\n{failed[-1].message}\nNote that {convention(problem.parts[e])}."
    )
