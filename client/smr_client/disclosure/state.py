"""site.db: what a site remembers across restarts."""

import json
from dataclasses import dataclass
from pathlib import Path

from smr_common.runtime.database import Database

FILE_NAME = "site.db"
_MIGRATIONS = [
    """
    CREATE TABLE audit (
        number INTEGER PRIMARY KEY, time REAL NOT NULL, kind TEXT NOT NULL, job TEXT NOT NULL,
        text TEXT NOT NULL, message BLOB NOT NULL, hash TEXT NOT NULL);
    CREATE TABLE audit_head (number INTEGER NOT NULL, hash TEXT NOT NULL);
    INSERT INTO audit_head VALUES (0, '');
    CREATE TABLE jobs (
        id TEXT PRIMARY KEY, started REAL NOT NULL, files TEXT, plan TEXT, blocks TEXT,
        rounds INTEGER NOT NULL DEFAULT 0, totals INTEGER NOT NULL DEFAULT 0);
    CREATE INDEX jobs_by_start ON jobs (started);
    CREATE TABLE replies (
        job TEXT NOT NULL, step INTEGER NOT NULL, request_hash BLOB NOT NULL, audit_number INTEGER NOT NULL,
        PRIMARY KEY (job, step));
    CREATE TABLE holds (
        job TEXT NOT NULL, reason TEXT NOT NULL, subject TEXT NOT NULL, state TEXT NOT NULL, since REAL NOT NULL,
        analyst TEXT NOT NULL, model TEXT NOT NULL, detail TEXT NOT NULL, PRIMARY KEY (job, reason, subject));
    CREATE TABLE analysts (name TEXT NOT NULL, key TEXT NOT NULL, PRIMARY KEY (name, key));
    CREATE TABLE ledger (
        row_set INTEGER PRIMARY KEY, job TEXT NOT NULL, covered BLOB NOT NULL, whole BLOB NOT NULL)
    """,
    """
    ALTER TABLE jobs ADD COLUMN described INTEGER NOT NULL DEFAULT 0;
    UPDATE jobs SET described = files IS NOT NULL;
    ALTER TABLE ledger ADD COLUMN pool TEXT NOT NULL DEFAULT '';
    CREATE TABLE replies_by_turn (
        job TEXT NOT NULL, step INTEGER NOT NULL, turn INTEGER NOT NULL, request_hash BLOB NOT NULL,
        audit_number INTEGER NOT NULL, PRIMARY KEY (job, step, turn));
    INSERT INTO replies_by_turn SELECT job, step, 0, request_hash, audit_number FROM replies;
    DROP TABLE replies;
    ALTER TABLE replies_by_turn RENAME TO replies
    """,
    """
    CREATE TABLE losses (
        number INTEGER PRIMARY KEY, time REAL NOT NULL, finding TEXT NOT NULL, explanation TEXT NOT NULL,
        review_ended REAL);
    CREATE TABLE closed_jobs (id TEXT PRIMARY KEY)
    """,
    """
    CREATE TABLE pool_jobs (job TEXT PRIMARY KEY, private_key BLOB NOT NULL, offers TEXT);
    CREATE TABLE pool_totals (job TEXT NOT NULL, header TEXT NOT NULL, total BLOB NOT NULL, PRIMARY KEY (job, header));
    CREATE TABLE parties (pool TEXT PRIMARY KEY, members TEXT NOT NULL);
    INSERT INTO parties SELECT DISTINCT '', '[]' FROM ledger;
    ALTER TABLE jobs ADD COLUMN pool TEXT NOT NULL DEFAULT ''
    """,
    """
    CREATE TABLE expressions (
        job TEXT PRIMARY KEY, pool TEXT NOT NULL, analyst TEXT NOT NULL, signed BLOB, released INTEGER NOT NULL,
        row_sets TEXT, exposed BLOB, thin_cells BLOB);
    INSERT INTO expressions (job, pool, analyst, released) SELECT id, pool, '', 1 FROM jobs WHERE described
    """,
    """
    CREATE TABLE spending (
        job TEXT NOT NULL, stage INTEGER NOT NULL, time REAL NOT NULL, budgeted INTEGER NOT NULL, rho REAL NOT NULL,
        delta REAL NOT NULL, PRIMARY KEY (job, stage));
    CREATE TABLE budget_standing (settled_loss INTEGER NOT NULL, is_backup INTEGER NOT NULL);
    INSERT INTO budget_standing VALUES (0, 0)
    """,
    """
    CREATE TABLE policy (settings TEXT NOT NULL);
    CREATE TABLE reservations (job TEXT PRIMARY KEY, budget TEXT NOT NULL, rho REAL NOT NULL, delta REAL NOT NULL)
    """,
    """
    ALTER TABLE holds ADD COLUMN analyst_key TEXT NOT NULL DEFAULT '';
    ALTER TABLE holds ADD COLUMN earlier TEXT NOT NULL DEFAULT '';
    ALTER TABLE holds ADD COLUMN at_stake TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE holds ADD COLUMN own_people INTEGER;
    ALTER TABLE holds ADD COLUMN abandoned REAL;
    ALTER TABLE holds ADD COLUMN decided REAL;
    ALTER TABLE holds ADD COLUMN why TEXT NOT NULL DEFAULT '';
    CREATE INDEX IF NOT EXISTS audit_by_job ON audit (job);
    CREATE TABLE approved_expressions (
        analyst_key TEXT NOT NULL, digest TEXT NOT NULL, PRIMARY KEY (analyst_key, digest));
    CREATE TABLE command_steps (
        job TEXT PRIMARY KEY, command TEXT NOT NULL, step INTEGER NOT NULL, began REAL NOT NULL,
        UNIQUE (command, step));
    CREATE TABLE row_refusals (job TEXT PRIMARY KEY, analyst_key TEXT NOT NULL, time REAL NOT NULL, code TEXT NOT NULL);
    CREATE TABLE home (keeps_any_expressions INTEGER NOT NULL);
    INSERT INTO home SELECT user_version BETWEEN 1 AND 6 FROM pragma_user_version
    """,  # While they run, user_version is still that of the file as it was found. Release 0.2.0 wrote 6.
    """
    CREATE TABLE studies (
        id TEXT PRIMARY KEY, name TEXT NOT NULL, signed BLOB NOT NULL, heard REAL NOT NULL, is_current INTEGER NOT NULL,
        state TEXT NOT NULL DEFAULT 'waiting', decided REAL, ends REAL, why TEXT NOT NULL DEFAULT '',
        edition BLOB NOT NULL DEFAULT x'', review TEXT, approval TEXT);
    CREATE TABLE study_grounds (study TEXT NOT NULL, ground TEXT NOT NULL, PRIMARY KEY (study, ground));
    CREATE TABLE study_jobs (
        job TEXT PRIMARY KEY, study TEXT NOT NULL, edition BLOB NOT NULL, analysis TEXT NOT NULL, step INTEGER NOT NULL,
        is_last INTEGER NOT NULL, task TEXT NOT NULL, is_first INTEGER NOT NULL, is_as_first INTEGER NOT NULL,
        exposed BLOB);
    CREATE TABLE held_rows (
        job TEXT NOT NULL, scope TEXT NOT NULL, covered BLOB NOT NULL, whole BLOB NOT NULL, PRIMARY KEY (job, scope));
    ALTER TABLE holds ADD COLUMN grounds TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE expressions ADD COLUMN study TEXT NOT NULL DEFAULT '';
    ALTER TABLE holds ADD COLUMN further TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE home ADD COLUMN data TEXT NOT NULL DEFAULT '';
    ALTER TABLE expressions ADD COLUMN outside TEXT NOT NULL DEFAULT '';
    ALTER TABLE expressions ADD COLUMN is_held INTEGER NOT NULL DEFAULT 0
    """,
]


def open_state(home: Path) -> Database:
    state = Database(home / FILE_NAME, _MIGRATIONS)
    state.query("PRAGMA secure_delete = ON")  # It holds the keys of a pool's open jobs.
    return state


@dataclass(frozen=True)
class JobMemory:
    """What a restarted site needs to go on with a job."""

    files: dict[str, str] | None  # The version of each.
    work: str | None  # The kind's own.


def recall(state: Database, job: str) -> JobMemory:
    files, work = state.one("SELECT files, blocks FROM jobs WHERE id = ?", job) or (None, None)
    return JobMemory(json.loads(files) if files else None, work)


def remember(state: Database, job: str, memory: JobMemory) -> None:
    state.query(
        "UPDATE jobs SET files = ?, blocks = ? WHERE id = ?",
        memory.files and json.dumps(memory.files),
        memory.work,
        job,
    )
