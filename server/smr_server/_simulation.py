"""A throwaway federation on loopback: real processes, real TLS, real signatures."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from itertools import count
from pathlib import Path

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.identity.membership import Role
from smr_common.identity.pools import LEAST_MEMBERS
from smr_common.refusals import Hold
from smr_common.runtime.files import read_file, write_file
from smr_common.runtime.processes import LIFELINE
from smr_server._analyst.session import Session
from smr_server._service.administration import initialise, open_registry, write_invite

_START_SECONDS = 120
_APPROVED = (Hold.WEAK_NOISE, Hold.UNUSUAL_EXPRESSION, Hold.MANY_REFUSALS)


def site_names(folders: Sequence[Path]) -> list[str]:
    names: list[str] = []
    for folder in folders:
        stem = re.sub(r"[^\w.-]+", "-", Path(os.path.abspath(folder)).name).lstrip("._-")[:40] or "site"  # noqa: PTH100
        names.append(
            next(name for n in range(len(folders) + 1) if (name := f"{stem}-{n + 1}" if n else stem) not in names)
        )
    return names


def _environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}


class Simulation:
    """Starts on creation. `close` leaves no process and no file."""

    def __init__(
        self,
        folders: Sequence[Path],
        policy: Path | None = None,
        pool: bool = False,
        warn: Callable[[str], None] = warnings.warn,
    ) -> None:
        if not folders:
            raise SmrError("options", "Give at least one --data DIR.")
        for folder in folders:
            if not folder.is_dir():
                raise SmrError("options", f"{folder} is not a folder. Give --data the folder of one site's files.")
        if len({folder.resolve() for folder in folders}) < len(folders):
            raise SmrError("options", "A folder is given twice, so its rows would count twice. Give each --data once.")
        if pool and len(folders) < LEAST_MEMBERS:
            raise SmrError(
                "pool", f"A pool needs at least {LEAST_MEMBERS} sites. Give more --data, or leave out --pool."
            )
        self.sites = dict(zip(site_names(folders), folders, strict=True))
        self._policy, self._warn = policy, warn
        self._approved: set[tuple[str, str, str]] = set()
        self._root = Path(tempfile.mkdtemp(prefix="smr-simulate-"))
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self.home = self._root / "aggregator"
        try:
            self._start()
            if pool:
                self._form_pool()
        except BaseException:
            self.close()
            raise

    def _start(self) -> None:
        # A policy may allow smaller blocks than the default, and the aggregator should then accept them.
        initialise(self.home, ["127.0.0.1"], 0, min_block_rows=1 if self._policy else 20)
        self._spawn("aggregator", "smr_server", "serve", "--home", self.home)
        for number, (name, folder) in enumerate(self.sites.items()):
            home = self._root / f"site-{number}"
            home.mkdir(mode=0o700)
            if self._policy:
                write_file(home / "policy.yaml", read_file(self._policy))
            write_invite(self.home, name, Role.SITE, home / "invite")
            data = folder.resolve()
            self._spawn(f"site {name}", "smr_client", "--home", home, "--data", data, "--join", home / "invite")
        session = Session(self.home)
        deadline = time.monotonic() + _START_SECONDS + 5 * len(self.sites)
        try:
            while self._online(session) < len(self.sites):
                self.require_alive()
                if time.monotonic() > deadline:
                    raise SmrError("simulate", "The sites did not come up in time. Try fewer, or a less busy machine.")
                time.sleep(0.05)
        finally:
            session.close()

    def _form_pool(self) -> None:
        """Play each operator too, with the real command."""
        name = next(name for number in count(1) if (name := "pool" + f"-{number}" * (number > 1)) not in self.sites)
        accept = [
            "pool",
            "accept",
            name,
            "--code",
            open_registry(self.home).pools.propose(name, list(self.sites)).code(),
        ]
        roles = {f"operator of {site}": self._root / f"site-{number}" for number, site in enumerate(self.sites)}
        for role, home in roles.items():
            self._spawn(role, "smr_client", *accept, "--home", home)
        for role in roles:
            self._processes[role].communicate()
        self._processes = {role: process for role, process in self._processes.items() if process.returncode != 0}
        self.require_alive()

    @staticmethod
    def _online(session: Session) -> int:
        try:
            return sum(site.online for site in session.sites())
        except SmrError:
            return 0

    def _log(self, role: str) -> Path:
        return self._root / f"{role}.log"

    def _spawn(self, role: str, package: str, *arguments: str | Path) -> None:
        with self._log(role).open("wb") as log:
            self._processes[role] = subprocess.Popen(
                [sys.executable, "-P", "-m", package, *arguments],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=_environment() | {LIFELINE: str(self._root)},
                start_new_session=True,  # Ctrl-C is ours to handle.
            )

    def require_alive(self) -> None:
        for role, process in self._processes.items():
            if process.poll() is not None:
                last = self._log(role).read_text(errors="replace").strip().rpartition("\n")[2]
                cause = (
                    last.removeprefix("Error: ") if last.startswith("Error: ") else f"exit status {process.returncode}."
                )
                if self._policy:
                    cause = re.sub(
                        rf"{re.escape(str(self._root))}/site-\d+/policy.yaml", lambda _: str(self._policy), cause
                    )
                raise SmrError("simulate", f"The {role} stopped: {cause}")

    def watch(self, status: pb.JobStatus) -> None:
        """Raise where a real federation would wait for a person."""
        if any(wait.reason == "offline" for wait in status.waits) or not status.analyst:
            self.require_alive()
        for wait in status.waits:
            if wait.hold in _APPROVED:
                self._approve(wait, status.job)
            elif wait.held:
                raise SmrError(
                    "held",
                    f"Site {wait.site} {wait.reason}. A simulation has no operator; "
                    "use a real federation or a new simulation.",
                )

    def _approve(self, wait: pb.Wait, job: str) -> None:
        """Whoever simulates has the rows, and may well try an odd expression, or how little noise they need."""
        if (site := wait.site, job, wait.hold) not in self._approved:
            if wait.hold != Hold.WEAK_NOISE and not any(each[1:] == (job, wait.hold) for each in self._approved):
                self._warn(f"The simulation approves this job. A real site {wait.reason}")
            self._approved.add((site, job, wait.hold))
            self.operate(site, "approve", job)

    def operate(self, site: str, *arguments: str | Path) -> subprocess.CompletedProcess[bytes]:
        """Run a command of the site's operator. Any thread may call."""
        home = self._root / f"site-{list(self.sites).index(site)}"
        command = [sys.executable, "-P", "-m", "smr_client", *arguments, "--home", home]
        return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False, env=_environment())

    def __enter__(self) -> "Simulation":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for process in self._processes.values():
            process.kill()
        for process in self._processes.values():
            process.communicate()
        self._processes = {}
        shutil.rmtree(self._root, ignore_errors=True)
