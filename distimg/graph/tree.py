"""Tasks, and the sum of their results over a Dask cluster in a fixed order."""

import uuid
from collections.abc import Callable, Sequence
from operator import getitem
from typing import Any

from distimg.core import progress
from distimg.core.runtime import Runtime
from distimg.equation.sums import add

Future = Any  # Dask's, or a `PoolClient`'s


class Call:
    """A function with its last arguments, which Dask then does not search for futures."""

    def __init__(self, function: Callable[..., Any], *last: Any) -> None:
        self.function, self.last = function, last

    def __call__(self, *first: Any) -> Any:
        return self.function(*first, *self.last)


def task_key(stage: str, label: str = "") -> str:
    """A new key. Dask shows its first word as the task's name."""
    name = f"{stage}:{label.replace('-', '_')}" if label else stage
    return f"{name}-{uuid.uuid4().hex}"


class Submitter:
    """Submits one small graph per pass over the data, with tasks named by stage and subband."""

    def __init__(self, runtime: Runtime) -> None:
        self._client, self._label = runtime.client, runtime.label

    def submit(self, stage: str, function: Callable[..., Any], *arguments: Any, priority: int = 0) -> Future:
        return self._client.submit(function, *arguments, key=task_key(stage, self._label), priority=priority)

    def sum(self, stage: str, calls: Sequence[tuple[Any, ...]]) -> Any:
        """Run each (function, *arguments), and add the results."""
        return self._run(stage, calls, None)

    def sum_and_keep(self, stage: str, calls: Sequence[tuple[Any, ...]]) -> tuple[list[Future], Any]:
        """The same for functions that give (state, result). The states stay on the workers."""
        states: list[Future] = []
        return states, self._run(stage, calls, states)

    def tree(self, stage: str, calls: Sequence[tuple[Any, ...]]) -> Future:
        """The same as `sum`, left on the cluster."""
        return self._tree(lambda call: self.submit(stage, *call), calls)

    def _run(self, stage: str, calls: Sequence[tuple[Any, ...]], states: list[Future] | None) -> Any:
        description = f"{self._label}: {stage}" if self._label else stage
        with progress.step(description, len(calls)) as advance:

            def leaf(call: tuple[Any, ...]) -> Future:
                future = self.submit(stage, *call)
                if states is not None:
                    states.append(self.submit("keep", getitem, future, 0, priority=1))
                    future = self.submit("sum", getitem, future, 1, priority=1)
                future.add_done_callback(lambda _: advance())
                return future

            return self._tree(leaf, calls).result()

    def _tree(self, leaf: Callable[[Any], Future], calls: Sequence[tuple[Any, ...]]) -> Future:
        if len(calls) == 1:
            return leaf(calls[0])
        half = len(calls) // 2
        # Sums go first, so that partial images do not pile up.
        return self.submit(
            "sum", add, self._tree(leaf, calls[:half]), self._tree(leaf, calls[half:]), priority=1
        )
