"""`smr-server r-session`: the process behind one federation of the R package in server/r.

Base R can hold only one end of a child's pipes, and only through a shell. So all text travels in files. For each call R
makes a folder with `request.json` inside the session's folder, and writes `start NAME` to our standard input. A thread
answers with the files `1.json`, `2.json` and so on: any messages and warnings, and last a value or an error.
`stop NAME` says that R was interrupted. The session ends with `close`, with its input, or with R's process. It then
cancels its open jobs, ends its simulation and removes its folder.
"""

import os
import select
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from smr_common.errors import SmrError

app = typer.Typer()
_FOLDER_PREFIX = "smr-r-"
_CANCEL_SECONDS = 5.0


@app.command("r-session", hidden=True)
def r_session(
    folder: Annotated[Path, typer.Argument(help="The session's folder, which is removed at the end.")],
    parent: Annotated[int, typer.Argument(min=1, help="R's process id.")],
) -> None:
    """Serve the R package. It starts this itself."""
    from smr_server._cli.r_requests import RFederation, RRequest

    if not (folder.is_dir() and folder.name.startswith(_FOLDER_PREFIX)):
        raise SmrError("options", "Only the R package runs this command. Call smr_connect() or smr_simulate() in R.")
    with suppress(PermissionError):  # What is sent to R's process group must leave us to clean up.
        os.setsid()
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    os.environ["TMPDIR"] = tempfile.tempdir = str(folder)
    federation, requests = RFederation(folder), dict[str, RRequest]()
    try:
        for order, name in _orders(parent):
            requests = {key: request for key, request in requests.items() if request.is_alive()}
            if order == "start":
                requests[name] = RRequest(federation, folder / name)
                requests[name].start()
            elif name in requests:
                requests[name].interrupt()
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        deadline = time.monotonic() + _CANCEL_SECONDS
        for thread in [] if federation.simulation else [request.interrupt() for request in requests.values()]:
            thread.join(max(0.0, deadline - time.monotonic()))
        federation.close()
        with suppress(ProcessLookupError):  # A simulated operator's command may still run.
            os.killpg(os.getpid(), signal.SIGTERM)
        shutil.rmtree(folder, ignore_errors=True)


def _orders(parent: int) -> Iterator[tuple[str, str]]:
    """R's other children inherit its end of the pipe, so the input may stay open after R has died."""
    pending = b""
    while True:
        if not select.select([sys.stdin], [], [], 0.5)[0]:
            try:
                os.kill(parent, 0)
            except OSError:
                return
            continue
        if not (received := os.read(sys.stdin.fileno(), 4096)):
            return
        *lines, pending = (pending + received).split(b"\n")
        for line in lines:
            order, _, name = line.decode().partition(" ")
            if order == "close":
                return
            yield order, name
