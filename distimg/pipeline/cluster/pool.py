"""Tasks on threads of this process, with no scheduler: the part of a Dask client that a run uses."""

import heapq
import itertools
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any

from distimg.graph import store


class Pool:
    """Runs jobs by priority, and then in turn. Its threads live only while there are jobs."""

    def __init__(self, threads: int, scratch: str) -> None:
        self._threads, self._idle, self._scratch = threads, threads, scratch
        self._lock, self._turns = threading.Condition(), itertools.count()
        self._ready: list[tuple[int, int, Callable[[], None]]] = []

    def put(self, job: Callable[[], None], priority: int) -> None:
        with self._lock:
            heapq.heappush(self._ready, (-priority, next(self._turns), job))
            if self._idle:
                self._idle -= 1
                threading.Thread(target=self._serve, daemon=True).start()

    def wait(self, seconds: float) -> None:
        """Until it has no jobs, or for so long."""
        with self._lock:
            self._lock.wait_for(lambda: self._idle == self._threads, seconds)

    def _serve(self) -> None:
        store.scratch.set(self._scratch)
        while job := self._take():
            job()

    def _take(self) -> Callable[[], None] | None:
        with self._lock:
            if self._ready:
                return heapq.heappop(self._ready)[-1]
            self._idle += 1
            self._lock.notify_all()
            return None


class PoolClient:
    """One user of a pool. Results pass by reference, and are freed with their futures."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self._closed = pool, False

    def submit(
        self, function: Callable[..., Any], *arguments: Any, key: str = "", priority: int = 0
    ) -> Future[Any]:
        """Call a function once the futures among its arguments are done, with their results."""
        future: Future[Any] = Future()
        # A future keeps its callbacks for good, so the job lets go of everything as it starts.
        call = [(future, function, arguments)]
        awaited = [each for each in arguments if isinstance(each, Future)]
        arrivals, last = itertools.count(), len(awaited)

        def arrive(_: object = None) -> None:
            if next(arrivals) == last:
                self._pool.put(lambda: self._run(*call.pop()), priority)

        for each in awaited:
            each.add_done_callback(arrive)
        arrive()
        return future

    def close(self) -> None:
        """Cancel every task that has not begun."""
        self._closed = True

    def _run(self, future: Future[Any], function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        try:
            if self._closed:
                raise CancelledError
            result = function(*(each.result() if isinstance(each, Future) else each for each in arguments))
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(result)
