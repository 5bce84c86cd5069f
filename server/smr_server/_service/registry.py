"""Who belongs to the federation. A member is known by its TLS key, never by a name in a certificate."""

import time
from dataclasses import dataclass

from smr_common.errors import SmrError
from smr_common.identity.membership import Role
from smr_common.limits import PROTOCOL_VERSION
from smr_common.protocol.job import check_member_name
from smr_common.runtime.database import Database
from smr_server._service.pool_registry import PoolRegistry
from smr_server._service.study_registry import StudyRegistry


@dataclass(frozen=True)
class Enrolled:
    name: str
    role: str
    tls_key: bytes
    signing_key: bytes
    revision: int = 0  # Of the protocol, as at the member's last call. 0 if it has made none.
    protocol: str = ""  # The version that it named in that call, even one that the aggregator does not speak.

    @property
    def obstacle(self) -> str:
        """Why the member cannot connect, if its last call showed that."""
        if self.protocol in ("", str(PROTOCOL_VERSION)):
            return ""
        return f"it speaks protocol version {self.protocol} and the aggregator {PROTOCOL_VERSION}; upgrade the older"


_COLUMNS = "name, role, tls_key, signing_key, revision, protocol"


class Registry:
    def __init__(self, database: Database) -> None:
        self._database = database
        self.pools = PoolRegistry(database)
        self.studies = StudyRegistry(database)

    def members(self, role: Role) -> list[Enrolled]:
        sql = f"SELECT {_COLUMNS} FROM members WHERE role = ? AND revoked IS NULL ORDER BY name"
        return [Enrolled(*row) for row in self._database.query(sql, role)]

    def identify(self, tls_key: bytes) -> Enrolled:
        row = self._database.one(f"SELECT {_COLUMNS}, revoked FROM members WHERE tls_key = ?", tls_key)
        if row is None:
            raise SmrError("forbidden", "This key is not enrolled. Join with a new invite.")
        if row[-1] is not None:
            raise SmrError(
                "revoked", f"{row[0]} has been revoked. Ask the aggregator's administrator for a new invite."
            )
        return Enrolled(*row[:-1])

    def note_protocol(self, tls_key: bytes, protocol: str, revision: int) -> None:
        """Record what a member speaks. Only a change is written, so that a call does not wait for the disk."""
        stored = self._database.one("SELECT protocol, revision FROM members WHERE tls_key = ?", tls_key)
        if stored not in (None, (protocol, revision)):
            sql = "UPDATE members SET protocol = ?, revision = ? WHERE tls_key = ?"
            self._database.query(sql, protocol, revision, tls_key)

    def obstacle_of(self, name: str) -> str:
        row = self._database.one(f"SELECT {_COLUMNS} FROM members WHERE name = ?", name)
        return Enrolled(*row).obstacle if row else ""

    def answered_steps(self, site: Enrolled, most: int) -> list[tuple[str, int]]:
        """Return the job and step of the latest replies that the site signed with its present key."""
        sql = """SELECT job, step FROM messages JOIN jobs ON jobs.id = job
            WHERE site = ? AND instr(site_keys, ?) ORDER BY messages.rowid DESC LIMIT ?"""
        return self._database.query(sql, site.name, site.signing_key.hex(), most)

    def invite(self, name: str, role: Role, tls_key: bytes, expires: float, again: bool) -> None:
        """A new invite voids an unused one for the same name."""
        check_member_name(name)
        with self._database.transaction():
            taken = self._database.one("SELECT role FROM members WHERE name = ? AND revoked IS NULL", name)
            if taken and not (again and taken[0] == role):
                advice = "Add --again to let it enrol anew, or choose" if taken[0] == role else "Choose"
                raise SmrError("name", f"The {taken[0]} {name} is enrolled already. {advice} another name.")
            if self._database.one("SELECT 1 FROM pools WHERE name = ?", name):
                raise SmrError("name", f"A pool is named {name}. Choose another name.")
            self._void_invites(name)
            self._database.query("INSERT INTO invites VALUES (?, ?, ?, ?, NULL)", tls_key, name, role, expires)

    def enrol(self, invite_key: bytes, tls_key: bytes, signing_key: bytes) -> str:
        """Use up an invite, and return the member's name. The same keys may repeat the call."""
        with self._database.transaction():
            row = self._database.one("SELECT name, role, expires, used_by FROM invites WHERE tls_key = ?", invite_key)
            if row is None:
                raise SmrError("invite", "This invite was replaced or withdrawn. Ask for a new one.")
            name, role, expires, used_by = row
            if used_by not in (None, tls_key + signing_key):
                raise SmrError("invite", "This invite has been used. Ask for a new one.")
            if expires < time.time():
                raise SmrError("invite", "This invite has expired. Ask for a new one.")
            taken = "SELECT 1 FROM members WHERE (tls_key = ? OR signing_key = ?) AND name != ?"
            clash = self._database.one(taken, tls_key, signing_key, name)
            if len(signing_key) != 32 or tls_key == invite_key or clash:
                raise SmrError("rejected", "Enrol keys of your own, in a new --home.")
            self._database.query("UPDATE invites SET used_by = ? WHERE tls_key = ?", tls_key + signing_key, invite_key)
            self.add(Enrolled(name, role, tls_key, signing_key))
        return str(name)

    def add(self, member: Enrolled) -> None:
        self._database.query(
            f"INSERT OR REPLACE INTO members ({_COLUMNS}, joined) VALUES (?, ?, ?, ?, ?, ?, ?)",
            *vars(member).values(),
            time.time(),
        )

    def revoke(self, name: str) -> None:
        with self._database.transaction():
            if not self._database.one(
                "SELECT 1 FROM members WHERE name = ? UNION SELECT 1 FROM invites WHERE name = ?", name, name
            ):
                raise SmrError("name", f"No member or invite is named {name}. `smr-server members` lists them.")
            self._database.query("UPDATE members SET revoked = coalesce(revoked, ?) WHERE name = ?", time.time(), name)
            self._void_invites(name)

    def _void_invites(self, name: str) -> None:
        self._database.query("DELETE FROM invites WHERE name = ?", name)
