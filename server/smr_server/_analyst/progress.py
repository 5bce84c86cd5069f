"""Show a job's progress on standard error: redrawn on a terminal, and as plain lines elsewhere."""

import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from smr_common.generated import service_pb2 as pb
from smr_common.refusals import Hold
from smr_common.runtime.commands import say
from smr_common.runtime.display import printable
from smr_server._analyst.session import Watcher

_SLOW_SECONDS = 5.0
_LISTED = 20


@contextmanager
def progress(sites: Sequence[str]) -> Iterator[Watcher]:
    if not sys.stderr.isatty():
        yield _Lines()
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    spinner = Spinner("dots")
    with Live(spinner, console=Console(stderr=True), transient=True, redirect_stdout=False) as live:

        def draw(status: pb.JobStatus) -> None:
            waits = {wait.site: wait.reason for wait in status.waits}
            shown = sites if len(sites) <= _LISTED else list(waits)[:_LISTED]
            width = max(map(len, shown), default=0)
            lines = [f"{status.stage}: {len(sites) - len(waits)} of {len(sites)} sites done" if waits else status.stage]
            lines += [f"  {site:{width}}  {waits.get(site, 'done')}" for site in shown if waits]
            spinner.update(text=Text("\n".join(map(printable, lines))))
            live.refresh()

        yield draw


class _Lines:
    def __init__(self) -> None:
        self._stage = ""
        self._since = 0.0
        self._said: set[tuple[str, str]] = set()

    def __call__(self, status: pb.JobStatus) -> None:
        if status.stage != self._stage and status.stage != "starting":
            self._stage, self._since, self._said = status.stage, time.monotonic(), set()
            say(status.stage[:1].upper() + status.stage[1:])
        slow = time.monotonic() - self._since > _SLOW_SECONDS
        for wait in status.waits:
            if (slow or wait.reason != "computing") and (wait.site, wait.reason) not in self._said:
                self._said.add((wait.site, wait.reason))
                say(f"  waiting for {wait.site}: {wait.reason}")


class HoldWarnings:
    """The Python API shows no progress. So it warns, once a site, of a wait that the analyst can avoid or explain."""

    def __init__(self) -> None:
        self._said: set[tuple[str, str]] = set()

    def __call__(self, status: pb.JobStatus) -> None:
        for wait in status.waits:
            if wait.hold in (Hold.UNUSUAL_EXPRESSION, Hold.MANY_REFUSALS) and (wait.site, wait.hold) not in self._said:
                self._said.add((wait.site, wait.hold))
                warnings.warn(printable(f"Job {status.job} waits for {wait.site}: {wait.reason}"), stacklevel=2)
