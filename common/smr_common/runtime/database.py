"""SQLite with a schema version, durable transactions and errors in plain words.

All SQL must run on SQLite 3.34, which RHEL 9 has.
"""

import errno
import os
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from smr_common.errors import SmrError

DATABASE_FAULTS = ("damaged", "database")  # The codes of errors that waiting does not cure.
_BUSY_SECONDS = 30
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_PERMISSIONS = "Check that this user may write the file and its folder, and that it is not mounted read-only."
_BUSY = "Another program holds it locked. Close that program; nothing stored is lost."
# The faults that may clear while a daemon waits.
_ADVICE = {
    sqlite3.SQLITE_FULL: "The disk is full. Free space; nothing stored is lost.",
    sqlite3.SQLITE_IOERR: "If the disk is full or over a quota, free space; otherwise it may be failing.",
    sqlite3.SQLITE_NOMEM: "Free some memory.",
    sqlite3.SQLITE_BUSY: _BUSY,
    sqlite3.SQLITE_LOCKED: _BUSY,
    sqlite3.SQLITE_PROTOCOL: _BUSY,
    sqlite3.SQLITE_READONLY: _PERMISSIONS,
    sqlite3.SQLITE_CANTOPEN: _PERMISSIONS,
    sqlite3.SQLITE_PERM: _PERMISSIONS,
}


def _explain(subject: str, error: sqlite3.Error | OSError) -> SmrError:
    """The code is `storage` if waiting may help. Otherwise it is among DATABASE_FAULTS."""
    if isinstance(error, OSError):
        advice = _ADVICE[sqlite3.SQLITE_FULL] if error.errno in (errno.ENOSPC, errno.EDQUOT) else _PERMISSIONS
        return SmrError("storage", f"{subject}: {error.strerror}. {advice}")
    primary = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if primary in _ADVICE:
        return SmrError("storage", f"{subject}: {error}. {_ADVICE[primary]}")
    if primary in _DAMAGED:
        return SmrError("damaged", f"{subject}: {error}. Restore it from a backup.")
    return SmrError(
        "database",
        f"{subject}: SQLite {sqlite3.sqlite_version} refused a statement ({error}). smr needs SQLite 3.34 or later. "
        "If the file was edited, restore it from a backup; otherwise report this as a fault in smr.",
    )


def is_blank(path: Path) -> bool:
    """Whether the file is missing or has no schema, which opening it as a `Database` would hide."""
    try:
        if not path.exists() or path.stat().st_size == 0:  # SQLite would delete such a file's write-ahead log.
            return True
        with closing(sqlite3.connect(path, timeout=30)) as connection:
            return bool(connection.execute("PRAGMA user_version").fetchone()[0] == 0)
    except (sqlite3.Error, OSError) as error:
        raise _explain(f"Cannot use {path.name}", error) from None


class Database:
    """One connection, shared by threads. `migrations[n]` takes the schema from version n to n + 1."""

    def __init__(self, path: Path, migrations: Sequence[str]) -> None:
        self.path = path
        self._lock = threading.RLock()
        with self._explained():
            if not path.exists():  # Closing any descriptor of an open database would drop its locks.
                os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
            self._connection = sqlite3.connect(path, _BUSY_SECONDS, isolation_level=None, check_same_thread=False)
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
            raise _explain(f"Cannot use {self.path.name}", error) from None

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

    def empty_log(self) -> bool:
        """The write-ahead log keeps what has been deleted. Return false if another connection is in the way."""
        with self._lock:
            self.query("PRAGMA busy_timeout = 100")
            try:
                return not self.one("PRAGMA wal_checkpoint(TRUNCATE)")[0]
            finally:
                self.query(f"PRAGMA busy_timeout = {1_000 * _BUSY_SECONDS}")

    def backup(self, target: Path) -> None:
        try:
            with self._lock:
                os.close(os.open(target, os.O_CREAT | os.O_WRONLY | os.O_EXCL, 0o600))
                self._connection.execute("VACUUM INTO CAST(? AS TEXT)", (os.fsencode(target.absolute()),))
        except (sqlite3.Error, OSError) as error:
            raise _explain(f"Cannot copy {self.path.name}", error) from None

    def close(self) -> None:
        with self._lock:
            self._connection.close()
