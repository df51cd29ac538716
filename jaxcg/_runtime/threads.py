"""A thread for each core."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """An executor that drops its waiting work on Ctrl-C or an error."""
    executor = ThreadPoolExecutor(workers)
    try:
        yield executor
    finally:
        executor.shutdown(cancel_futures=True)


def run(work: Callable[[], None], workers: int, stop: threading.Event) -> None:
    """Run `work` on that many threads. On Ctrl-C or an error, set `stop` and leave at once."""
    executor = ThreadPoolExecutor(workers)
    try:
        for future in as_completed([executor.submit(work) for _ in range(workers)]):
            future.result()
    finally:
        stop.set()
        executor.shutdown(wait=False)
