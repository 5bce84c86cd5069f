"""The released programs, taken from the project's history, alone or in a federation with today's."""

import io
import json
import subprocess
import sys
import tarfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from smr_common.identity.membership import Invite, Role, read_invite
from smr_server._service.config import load_config
from tests.harness.cluster import AGGREGATOR, Argument, Cluster, command

COMMITS = {"0.1.0": "5ad597381870e25e912830b76653984b6677fe2d", "0.2.0": "6c3e54695b49f12b5cb8302b5b570955a6114d01"}
_PROJECT = Path(__file__).parents[2]
_PACKAGES = {"0.1.0": ("common", "client", "server"), "0.2.0": ("common", "client", "server", "kinds")}


class NoHistory(Exception):
    """This copy of the project lacks the released commit, as a shallow clone or a source archive does."""


@dataclass(frozen=True)
class Release:
    folder: Path
    version: str

    @classmethod
    def unpack(cls, folder: Path, version: str = "0.1.0") -> "Release":
        git, commit = ["git", "-C", str(_PROJECT)], COMMITS[version]
        try:
            subprocess.run([*git, "cat-file", "-e", commit], capture_output=True, check=True)
        except (FileNotFoundError, subprocess.CalledProcessError):
            raise NoHistory(f"The released commit {commit[:7]} is not here. It needs git and a full clone.") from None
        archive = subprocess.run([*git, "archive", commit, *_PACKAGES[version]], capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        return cls(folder, version)

    def python(self, *arguments: Argument) -> list[str]:
        """Return the command line of a Python that imports the released packages."""
        path = ":".join(str(self.folder / package) for package in _PACKAGES[self.version])
        return ["env", f"PYTHONPATH={path}", sys.executable, "-P", *map(str, arguments)]

    def command(self, program: str, *arguments: Argument) -> list[str]:
        return self.python("-m", program.replace("-", "_"), *arguments)


class MixedCluster(Cluster):
    """Today's aggregator, with members of either age. A released member's home is made by released code."""

    def __init__(self, root: Path, release: Release, **config: object) -> None:
        self.release = release
        super().__init__(root, None, **config)

    def released(self, program: str, *arguments: Argument) -> str:
        """Run a released command, which must succeed, and return what it printed."""
        return self._output(self.release.command(program, *arguments))

    def released_python(self, script: str, *arguments: Argument) -> str:
        return self._output(self.release.python("-c", script, *arguments))

    def _output(self, line: list[str]) -> str:
        done = subprocess.run(line, capture_output=True, text=True, env=self.environment, cwd=self.root, timeout=600)
        if done.returncode:
            raise RuntimeError(f"The released program failed: {done.stderr}")
        return done.stdout

    def add_released_site(self, name: str, data: Path, **policy: object) -> None:
        home, invite = self.root / name, self.root / f"{name}.invite"
        self.invite(name, Role.SITE, invite)
        self.released("smr-client", "join", invite, "--home", home)
        self.set_policy(name, **policy)
        self.commands[name] = self.release.command("smr-client", "--home", home, "--data", data)
        self.start(name)

    def add_released_analyst(self, name: str) -> Path:
        """Return the analyst's home. Sites trust those who joined before them."""
        home, invite = self.root / name, self.root / f"{name}.invite"
        self.invite(name, Role.ANALYST, invite)
        self.released("smr-server", "join", invite, "--home", home)
        return home

    def _accept_pool(self, site: str, name: str) -> None:
        """Today's code would upgrade a released member's home."""
        if self.commands[site][:2] != self.release.command("smr-client")[:2]:
            return super()._accept_pool(site, name)
        home = self.root / site
        (listed,) = json.loads(self.released("smr-client", "pool", "list", "--json", "--home", home))
        self.released("smr-client", "pool", "accept", name, "--code", listed["code"], "--home", home)

    def upgrade(self, name: str) -> None:
        """Stop a released daemon, and start today's in its home."""
        self.stop(name)
        arguments = self.commands[name][len(self.release.command("smr-client")) :]
        self.commands[name] = command("smr-server" if name == AGGREGATOR else "smr-client", *arguments)
        self.start(name)


class ReleasedCluster(MixedCluster):
    """The released aggregator, with members of either age. `session` and `server` are today's analyst."""

    def _set_up(self) -> int:
        self.released("smr-server", "init", "--host", "127.0.0.1", "--port", 0, "--home", self.home)
        self.commands[AGGREGATOR] = self.release.command("smr-server", "serve", "--home", self.home)
        return load_config(self.home).port

    def invite(self, name: str, role: Role, path: Path) -> Invite:
        flags = ["--analyst"] * (role == Role.ANALYST)
        self.released("smr-server", "invite", name, "--out", path, *flags, "--home", self.home)
        return read_invite(path, role)

    def _propose_pool(self, name: str, sites: Sequence[str]) -> None:
        self.released("smr-server", "pool", "propose", name, *sites, "--home", self.home)
