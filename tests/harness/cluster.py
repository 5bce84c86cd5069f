"""A federation of real processes on loopback, which tests and benchmarks can stop, kill and restart."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar

import yaml

from smr_client.continuity.checkpoint import CheckedState
from smr_client.enrolment import join_site, load_site
from smr_client.operator_tools.pools import accept_pool, list_pools
from smr_common.errors import SmrError
from smr_common.identity.membership import Invite, Role, write_document
from smr_common.protocol.job import Task
from smr_common.protocol.options import make_fit
from smr_common.runtime.documents import to_json
from smr_common.runtime.files import write_file
from smr_server._analyst.session import Session
from smr_server._service.administration import initialise, open_registry, write_invite

AGGREGATOR = "aggregator"
Found = TypeVar("Found")
Argument = str | int | Path


def command(program: str, *arguments: Argument) -> list[str]:
    return [str(Path(sys.executable).with_name(program)), *map(str, arguments)]


def until(condition: Callable[[], Found | None], seconds: float = 120) -> Found:
    """Poll until the condition gives something, and return that. An unreachable aggregator is not yet an answer."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        try:
            if found := condition():
                return found
        except SmrError as error:
            if error.code != "unreachable":
                raise
        time.sleep(0.03)
    raise TimeoutError("The condition never held.")


class Cluster:
    def __init__(self, root: Path, environment: Mapping[str, str] | None = None, **config: object) -> None:
        self.root = root
        self.home = root / AGGREGATOR
        self.environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        self.environment |= environment or {}
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.commands = {AGGREGATOR: command("smr-server", "serve", "--home", self.home)}
        self.port = self._set_up()
        edit_yaml(self.home / "server.yaml", **config)
        self.session = Session(self.home)
        self.start(AGGREGATOR)
        try:
            until(lambda: [self.session.sites()])
        except BaseException:
            self.close()
            raise

    def _set_up(self) -> int:
        return initialise(self.home, ["127.0.0.1"], 0).port

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.session.close()
        for name in list(self.processes):
            self.stop(name)

    def invite(self, name: str, role: Role, path: Path) -> Invite:
        return write_invite(self.home, name, role, path)

    def enrol(self, name: str, proxy: str = "direct", address: str | None = None) -> Path:
        """Join a site without starting it, and return its home."""
        path = self.root / f"{name}.invite"
        invite = self.invite(name, Role.SITE, path)
        write_document(path, replace(invite, address=address or invite.address))
        join_site(self.root / name, path, proxy)
        return self.root / name

    def add_site(
        self,
        name: str,
        data: Path,
        *flags: Argument,
        proxy: str = "direct",
        program: Sequence[str] = (),
        **policy: object,
    ) -> None:
        home = self.enrol(name, proxy)
        self.set_policy(name, **policy)
        self.commands[name] = [*(program or command("smr-client")), *map(str, ("--home", home, "--data", data, *flags))]
        self.start(name)

    def form_pool(self, name: str, sites: Sequence[str]) -> None:
        self._propose_pool(name, sites)
        for site in sites:
            self._accept_pool(site, name)

    def _propose_pool(self, name: str, sites: Sequence[str]) -> None:
        open_registry(self.home).pools.propose(name, sites)

    def _accept_pool(self, site: str, name: str) -> None:
        member = load_site(self.root / site)
        (code,) = (pool.code for pool in list_pools(member) if pool.name == name)
        with closing(CheckedState(member).state) as state:
            accept_pool(member, state, name, code)

    def set_policy(self, name: str, **policy: object) -> None:
        write_file(self.root / name / "policy.yaml", yaml.safe_dump({"version": 1} | policy))

    def start(self, name: str, **options: Any) -> None:
        with (self.root / f"{name}.log").open("ab") as log:
            self.processes[name] = subprocess.Popen(
                self.commands[name], stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=self.environment, **options
            )

    def stop(self, name: str, how: signal.Signals = signal.SIGKILL) -> int:
        process = self.processes.pop(name)
        process.send_signal(how)
        return process.wait(60)

    def log(self, name: str) -> str:
        return (self.root / f"{name}.log").read_text()

    def wait_online(self, seconds: float = 120) -> None:
        """Wait until every site whose process is running is online."""
        running = {name for name in self.processes if name != AGGREGATOR}
        until(lambda: running <= {site.name for site in self.session.sites() if site.online}, seconds)

    def launch(self, formula: str, sites: tuple[str, ...] = (), timeout: int = 600, **options: Any) -> str:
        return self.launch_task(make_fit(formula, **options), sites, timeout)

    def launch_task(self, task: Task, sites: tuple[str, ...] = (), timeout: int = 600) -> str:
        signed = until(lambda: self.session.sign(task, sites, timeout))
        self.session.launch(signed)
        return signed.id

    def result(self, job: str) -> dict[str, Any]:
        return dict(to_json(self.session.wait(job, timeout=600).result()))

    def fit(self, formula: str, **options: Any) -> dict[str, Any]:
        return self.result(self.launch(formula, **options))

    def server(self, *arguments: Argument) -> subprocess.CompletedProcess[str]:
        return self.run("smr-server", *arguments, "--home", self.home)

    def client(self, site: str, *arguments: Argument) -> subprocess.CompletedProcess[str]:
        return self.run("smr-client", *arguments, "--home", self.root / site)

    def run(self, program: str, *arguments: Argument) -> subprocess.CompletedProcess[str]:
        line = command(program, *arguments)
        return subprocess.run(line, capture_output=True, text=True, env=self.environment, cwd=self.root, timeout=3_600)

    def events(self, name: str) -> list[dict[str, Any]]:
        return [json.loads(line) for line in self.log(name).splitlines() if line.startswith("{") and line.endswith("}")]


def edit_yaml(path: Path, **changes: object) -> None:
    path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | changes))
