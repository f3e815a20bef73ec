"""Fewer tasks at a time than a worker has threads, for images of which it can hold only a few."""

import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

_lock = threading.Lock()
_semaphores = WeakValueDictionary[str, threading.Semaphore]()


@dataclass(frozen=True)
class Turns:
    """Dask's resources would do this, but only on workers that were started with them."""

    count: int  # in each process
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, task: Callable[..., Any], *arguments: Any) -> Any:
        with _lock:
            semaphore = _semaphores.setdefault(self.key, threading.Semaphore(self.count))
        with semaphore:
            return task(*arguments)
