"""Progress bars."""

import contextlib
from collections.abc import Callable, Iterator

from jaxcg._base.internals import is_plain_call

REFRESH_SECONDS = 0.1

Show = Callable[[int, str], None]  # takes the count so far, and a remark


@contextlib.contextmanager
def bar(total: int, wanted: bool) -> Iterator[Show]:
    if not wanted:
        yield lambda count, remark: None
        return
    if not is_plain_call():
        raise ValueError("progress=True needs a plain call, outside jit, vmap and grad")
    from rich import console, progress

    columns = progress.BarColumn(), progress.MofNCompleteColumn(), "{task.description}", progress.TimeElapsedColumn()
    with progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False) as shown:
        task = shown.add_task("compiling", total=total)
        yield lambda count, remark: shown.update(task, completed=count, description=remark)
