"""SQLite with a schema version, durable transactions and errors in plain words."""

import os
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from smr_common.errors import SmrError


class Database:
    """One connection, shared by threads. `migrations[n]` takes the schema from version n to n + 1."""

    def __init__(self, path: Path, migrations: Sequence[str]) -> None:
        self.path = path
        self._lock = threading.RLock()
        with self._explained():
            if not path.exists():  # Closing any descriptor of an open database would drop its locks.
                os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
            self._connection = sqlite3.connect(path, timeout=30, isolation_level=None, check_same_thread=False)
            self._connection.execute("PRAGMA journal_mode = WAL")
            self._connection.execute("PRAGMA synchronous = FULL")
        if self._version() != len(migrations):
            self._migrate(migrations)

    def _version(self) -> int:
        return int(self.query("PRAGMA user_version")[0][0])

    def _migrate(self, migrations: Sequence[str]) -> None:
        with self.transaction():
            if (version := self._version()) > len(migrations):
                raise SmrError(
                    "version",
                    f"{self.path} has format {version}, and this release reads {len(migrations)}. Upgrade smr.",
                )
            for statement in (statement for script in migrations[version:] for statement in script.split(";")):
                self.query(statement)
            self.query(f"PRAGMA user_version = {len(migrations)}")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            damaged = getattr(error, "sqlite_errorcode", 0) in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
            advice = (
                "Restore it from a backup." if damaged else "If the disk is full, free space; nothing stored is lost."
            )
            raise SmrError("storage", f"Cannot use {self.path.name}: {error}. {advice}") from None

    def query(self, sql: str, *values: object) -> list[Any]:
        with self._lock, self._explained():
            return self._connection.execute(sql, values).fetchall()

    def one(self, sql: str, *values: object) -> Any:
        """Return the first row, or None."""
        return next(iter(self.query(sql, *values)), None)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit all or nothing. An inner transaction is part of the outer one."""
        with self._lock:
            if self._connection.in_transaction:
                yield
                return
            self.query("BEGIN IMMEDIATE")
            try:
                yield
                self.query("COMMIT")
            except BaseException:
                with suppress(sqlite3.Error):
                    self._connection.rollback()
                raise

    def backup(self, target: Path) -> None:
        with self._lock, self._explained():
            os.close(os.open(target, os.O_CREAT | os.O_WRONLY | os.O_EXCL, 0o600))
            self.query("VACUUM INTO ?", str(target))

    def close(self) -> None:
        with self._lock:
            self._connection.close()
