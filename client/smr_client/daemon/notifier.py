"""Run the operator's `notify` program when a job or study begins to wait. Nothing depends on it."""

import json
import os
import signal
import subprocess
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from smr_client.disclosure.holds import Held
from smr_common.protocol.wire.jobs import SignedJob
from smr_common.runtime.logs import log
from smr_common.study.proposal import Decision, Study

_AT_ONCE = 4


class NotifyProgram:
    def __init__(self, site: str, seconds: float = 30) -> None:
        """A program that runs for over `seconds` is killed, with all that it started."""
        self._site, self._seconds = site, seconds
        self._slots = threading.Semaphore(_AT_ONCE)
        self._running: set[subprocess.Popen[bytes]] = set()

    def tell(self, program: Sequence[str], signed: SignedJob, hold: Held) -> None:
        """Pass on only what the analyst knows too. A hold's detail has counts and levels from the data."""
        self._start(program, {"job": signed.id, "analyst": signed.job.analyst, "reason": hold.reason})

    def tell_of_study(self, program: Sequence[str], study: Study, decision: Decision) -> None:
        """A program that was written for jobs finds the study's name in `job` too."""
        reason, name = "study" if decision is Decision.WAITING else decision, study.plan.name
        self._start(program, {"job": name, "study": name, "analyst": study.proposer, "reason": reason})

    def _start(self, program: Sequence[str], facts: dict[str, str]) -> None:
        if program:
            line = json.dumps(facts | {"site": self._site, "since": time.time()}) + "\n"
            threading.Thread(target=self._notify, args=(program, facts["job"], line.encode()), daemon=True).start()

    def close(self) -> None:
        for process in list(self._running):
            _kill(process)

    def _notify(self, program: Sequence[str], job: str, line: bytes) -> None:
        with self._slots:
            if fault := self._run(program, line):
                log("notify-failed", "warning", job=job, detail=f"{program[0]} {fault}. Check `notify` in policy.yaml.")
            else:
                log("notified", job=job)

    def _run(self, program: Sequence[str], line: bytes) -> str:
        """Return what went wrong, if anything. Its output is dropped, so no amount of that can fill the log."""
        nowhere = subprocess.DEVNULL
        try:
            process = subprocess.Popen(
                program, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere, start_new_session=True
            )
        except (OSError, ValueError) as error:
            return f"could not be started: {error}"
        self._running.add(process)
        try:
            process.communicate(line, self._seconds)
        except subprocess.TimeoutExpired:
            _kill(process)
            process.wait()
            return f"was killed after {self._seconds:g} s"
        finally:
            self._running.discard(process)
        return f"ended with status {process.returncode}" if process.returncode else ""


def _kill(process: subprocess.Popen[bytes]) -> None:
    with suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL)
