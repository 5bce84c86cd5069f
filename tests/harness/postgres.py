"""A throwaway PostgreSQL server on loopback, which asks for a password."""

import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path
from typing import Any, Self

import psycopg
from psycopg import sql

USER = "analytics"
PASSWORD = "p@ss:w/o%rd #?&='\"\\ é{x}"


def programs() -> Path | None:
    """Return the folder of the server's programs. Debian keeps them off the PATH."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return Path(found).resolve().parent if found else None


class Postgres:
    """Starts on creation. Its user may write, so that only the client keeps a query from doing so."""

    def __init__(self, **settings: str) -> None:
        self._root = Path(tempfile.mkdtemp(prefix="smr-postgres-"))
        self._owner = "nobody" if os.geteuid() == 0 else None  # The server refuses to run as root.
        if self._owner:
            shutil.chown(self._root, self._owner)
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url = f"postgresql://{USER}@127.0.0.1:{self.port}/postgres"
        self._run("initdb", "-U", "postgres", "-E", "UTF8", "--no-locale", "-N", "--auth-host=scram-sha-256")
        settings |= {"listen_addresses": "127.0.0.1", "port": str(self.port), "fsync": "off"}
        settings |= {"unix_socket_directories": str(self._root)}
        with (self._root / "data/postgresql.conf").open("a") as file:
            file.writelines(f"{name} = '{value}'\n" for name, value in settings.items())
        self.start()
        with psycopg.connect(host=str(self._root), port=self.port, user="postgres") as connection:
            role = sql.SQL("CREATE ROLE {} SUPERUSER LOGIN PASSWORD {}")
            connection.execute(role.format(sql.Identifier(USER), sql.Literal(PASSWORD)))

    def _run(self, program: str, *arguments: str, check: bool = True) -> None:
        folder = programs()
        assert folder, "Install PostgreSQL's server."
        line = [str(folder / program), "-D", str(self._root / "data"), *arguments]
        done = subprocess.run(line, cwd=self._root, user=self._owner, capture_output=True, text=True)
        assert not (check and done.returncode), done.stdout + done.stderr

    def start(self) -> None:
        self._run("pg_ctl", "-l", str(self._root / "log"), "start")

    def stop(self) -> None:
        self._run("pg_ctl", "-m", "immediate", "stop", check=False)

    def connect(self) -> psycopg.Connection[Any]:
        return psycopg.connect(self.url, password=PASSWORD, autocommit=True)

    def execute(self, statements: str) -> list[Any]:
        with self.connect() as connection:
            cursor = connection.execute(statements)
            return cursor.fetchall() if cursor.description else []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self._root)
