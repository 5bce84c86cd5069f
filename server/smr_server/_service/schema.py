"""server.db: members, invites, studies, jobs and every signed message."""

from pathlib import Path

from smr_common.errors import SmrError
from smr_common.runtime.database import Database, is_blank

FILE_NAME = "server.db"
_MIGRATIONS = [
    """
    CREATE TABLE members (
        name TEXT PRIMARY KEY, role TEXT NOT NULL, tls_key BLOB NOT NULL UNIQUE, signing_key BLOB NOT NULL,
        joined REAL NOT NULL, revoked REAL);
    CREATE TABLE invites (
        tls_key BLOB PRIMARY KEY, name TEXT NOT NULL, role TEXT NOT NULL, expires REAL NOT NULL, used_by BLOB);
    CREATE TABLE jobs (
        id TEXT PRIMARY KEY, analyst TEXT NOT NULL, formula TEXT NOT NULL, created REAL NOT NULL,
        state INTEGER NOT NULL, site_keys TEXT NOT NULL, min_block_rows INTEGER NOT NULL,
        envelope BLOB NOT NULL, outcome BLOB);
    CREATE INDEX jobs_by_creation ON jobs (created);
    CREATE TABLE messages (
        job TEXT NOT NULL, step INTEGER NOT NULL, site TEXT NOT NULL, envelope BLOB NOT NULL,
        PRIMARY KEY (job, step, site))
    """,
    """
    ALTER TABLE members ADD COLUMN revision INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE members ADD COLUMN protocol TEXT NOT NULL DEFAULT ''
    """,
    "CREATE INDEX messages_by_site ON messages (site)",
    """
    CREATE TABLE pools (name TEXT PRIMARY KEY, members TEXT NOT NULL);
    CREATE TABLE acceptances (site TEXT PRIMARY KEY, key BLOB NOT NULL, pool TEXT NOT NULL);
    ALTER TABLE jobs ADD COLUMN pools TEXT NOT NULL DEFAULT '{}'
    """,
    """
    CREATE TABLE studies (id TEXT PRIMARY KEY, name TEXT NOT NULL, envelope BLOB NOT NULL, is_current INTEGER NOT NULL);
    CREATE TABLE study_sites (
        study TEXT NOT NULL, site TEXT NOT NULL, key BLOB NOT NULL, decision TEXT NOT NULL, why TEXT NOT NULL,
        edition BLOB NOT NULL, PRIMARY KEY (study, site));
    CREATE TABLE study_jobs (study TEXT NOT NULL, nonce BLOB NOT NULL, job TEXT NOT NULL, PRIMARY KEY (study, nonce))
    """,
]


def open_database(home: Path, *, create: bool = False) -> Database:
    if not create and is_blank(home / FILE_NAME):
        raise SmrError(
            "damaged",
            f"{home / FILE_NAME} is missing or empty, and with it every member and job. Restore it from a backup, or "
            "run `smr-server init` in a new --home and invite the members again.",
        )
    return Database(home / FILE_NAME, _MIGRATIONS)
