"""A thread for each core."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

POLL_SECONDS = 0.1  # a signal that lands on another thread does not end an endless wait


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def pool(workers: int, stop: threading.Event | None = None) -> Iterator[ThreadPoolExecutor]:
    """An executor that drops its waiting work on Ctrl-C or an error. Work that watches `stop` is not waited for."""
    executor = ThreadPoolExecutor(workers)
    try:
        yield executor
    finally:
        if stop is not None:
            stop.set()
        executor.shutdown(wait=stop is None, cancel_futures=True)


def run(work: Callable[[], None], workers: int, stop: threading.Event) -> None:
    """Run `work` on that many threads. On Ctrl-C or an error, set `stop` and leave at once."""
    with pool(workers, stop) as executor:
        waiting = {executor.submit(work) for _ in range(workers)}
        while waiting:
            done, waiting = wait(waiting, POLL_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
