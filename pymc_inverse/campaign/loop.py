"""The one loop that spends a budget: interrupted runs first, then retries, then new points."""

from collections.abc import Callable
from dataclasses import replace

from rich.progress import Progress

from ..emulator.response import convention
from ..problem import InverseProblem
from .record import Record, n_good, spent
from .runner import Runner
from .store import CampaignError

# With no good run yet, this many failures in a row mean that the simulator itself is broken.
MAX_FIRST_FAILURES = 4


def spend(
    runner: Runner,
    choose: Callable[[int], list[Record]],
    judged: Callable[[list[Record]], list[Record]],
    budget: int,
    retries: int,
    progress: Progress,
) -> None:
    """Keep the workers busy until the budget is spent or `choose` has nothing more to offer."""
    store, ended, choosing, worked = runner.store, 0, True, False
    ready = [r for r in store.records if r.managed and r.status == "pending"]
    # If nothing has ever worked, the fault was probably not in the points.
    mended = set() if n_good(store.records) else {r.id for r in store.records}
    task = progress.add_task("Running", total=budget)

    def next_runs(size: int) -> list[Record]:
        for record in store.records:
            again = record.attempts <= retries or record.id in mended
            # A run that has ended but has not been collected yet still holds its worker.
            if (
                record.managed
                and record.status == "failed"
                and again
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
            if (facts := ready[0].round) is not None:
                progress.update(task, description=f"Running (error under {facts['bound']:.2f} sd)")
            runner.start(ready.pop(0))
        if not runner.running:
            break
        ended += len(runner.wait())
        progress.update(task, completed=spent(store.records) - len(runner.running) - len(ready))
        if ended >= MAX_FIRST_FAILURES and not worked:
            records = judged(store.records)
            if not (worked := n_good(records) > 0):
                raise too_few_runs(runner.problem, records, "No run has worked yet.")
    progress.remove_task(task)


def too_few_runs(problem: InverseProblem, records: list[Record], what: str) -> CampaignError:
    failed = [record for record in records if record.status == "failed"]
    if not failed:
        return CampaignError(f"{what} Make more runs.")
    return CampaignError(
        f"{what} Mend the simulator and run again: {len(failed)} failed, the last, at "
        f"{failed[-1].point}, with\n{failed[-1].message}\nNote that {convention(problem)}."
    )
