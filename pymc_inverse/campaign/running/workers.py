"""The executors that a campaign can use, behind one interface."""

import pickle
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from ..._checks import count


class Workers:
    """A `concurrent.futures.Executor`, which lets the runs under way finish when it shuts down."""

    def __init__(self, executor: Any, size: int) -> None:
        self.executor, self.size = executor, size

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        return self.executor.submit(function, *arguments)

    def cancel_unstarted(self, futures: list[Future]) -> None:
        for future in futures:
            future.cancel()

    def must_be_waited_for(self) -> bool:
        """Whether the runs under way would be lost if the user's program went on to its end."""
        return False

    def lost_with_a_worker(self, error: BaseException) -> bool:
        """Whether the executor gave a run up because workers died, but can still take others."""
        return False


class DaskWorkers(Workers):
    def __init__(self, executor: Any, size: int) -> None:
        super().__init__(executor, size)
        self._client = executor._client
        self._keys: WeakKeyDictionary[Future, str] = WeakKeyDictionary()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        import cloudpickle  # comes with Dask

        # A worker that cannot unpickle its task, for want of a module, dies and restarts for
        # ever. Inside the task, that is an error like any other.
        def unpack(call: bytes) -> Any:
            return pickle.loads(call)()

        call = cloudpickle.dumps(partial(function, *arguments))
        # Under a key that it knows, Dask would answer a retry from memory.
        key = f"simulator-{uuid.uuid4().hex}"
        future = self.executor.submit(unpack, call, key=key, pure=False)
        self._keys[future] = key
        return future

    def cancel_unstarted(self, futures: list[Future]) -> None:
        """Dask cancels a run under way too, and throws its result away."""
        with suppress(Exception):  # With the scheduler gone, there is nothing to cancel.
            # In this order, since a task passes from the first to the second.
            for on_workers in (self._client.processing, self._client.has_what):
                started = {key for keys in on_workers().values() for key in keys}
                futures = [future for future in futures if self._keys[future] not in started]
                if not futures:
                    return
            super().cancel_unstarted(futures)

    def must_be_waited_for(self) -> bool:
        # Closing a client or a cluster does not wait for its tasks.
        return self._client.status == "running"

    def lost_with_a_worker(self, error: BaseException) -> bool:
        return type(error).__name__ == "KilledWorker"


def as_workers(executor: Any, n_workers: int | None) -> Workers | None:
    """None stands for the calling thread."""
    if executor is None:
        if n_workers not in (None, 1):
            raise ValueError(f"n_workers={n_workers!r} needs an executor; pass one, or drop it.")
        return None
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor={executor!r} is not a concurrent.futures.Executor; pass one.")
    # The Executor interface does not tell its size, but the usual ones keep it here.
    dask = hasattr(getattr(executor, "_client", None), "nthreads")
    if n_workers is not None:
        size = count(n_workers, "n_workers")
    elif dask:
        size = sum(executor._client.nthreads().values())
    else:
        size = getattr(executor, "_max_workers", 0)
    if not size:
        raise ValueError(f"executor={executor!r} shows no workers yet; pass n_workers.")
    return (DaskWorkers if dask else Workers)(executor, size)
