"""The pools that the administrator has proposed, and which sites say that they have accepted one."""

from collections.abc import Sequence
from dataclasses import dataclass

from smr_common.errors import SmrError
from smr_common.identity.membership import Role
from smr_common.identity.pools import Pool
from smr_common.limits import POOL_REVISION
from smr_common.runtime.database import Database


@dataclass(frozen=True)
class PoolProposal:
    pool: Pool
    accepted: frozenset[str]

    @property
    def awaited(self) -> list[str]:
        return [name for name in self.pool.members if name not in self.accepted]


class PoolRegistry:
    def __init__(self, database: Database) -> None:
        self._database = database

    def proposals(self) -> list[PoolProposal]:
        # An acceptance lapses with the key that made it.
        sql = (
            "SELECT pool, site FROM acceptances JOIN members ON name = site AND signing_key = key WHERE revoked IS NULL"
        )
        accepted = self._database.query(sql)
        return [
            PoolProposal(Pool.from_json(name, members), frozenset(site for pool, site in accepted if pool == name))
            for name, members in self._database.query("SELECT name, members FROM pools ORDER BY name")
        ]

    def propose(self, name: str, members: Sequence[str]) -> Pool:
        with self._database.transaction():
            sql = "SELECT name, signing_key, revision FROM members WHERE role = ? AND revoked IS NULL ORDER BY name"
            sites = {site: (key, revision) for site, key, revision in self._database.query(sql, Role.SITE)}
            if unknown := [member for member in members if member not in sites]:
                raise SmrError("sites", f"No site is named {', '.join(unknown)}. The sites are: {', '.join(sites)}.")
            if old := [member for member in members if 0 < sites[member][1] < POOL_REVISION]:
                raise SmrError(
                    "version",
                    f"Site {', '.join(old)} runs an earlier release, which has no pools. Ask its operator to upgrade "
                    "smr, or leave it out: it goes on answering alone.",
                )
            taken = "SELECT 1 FROM pools WHERE name = ? UNION SELECT 1 FROM members WHERE name = ?"
            if self._database.one(taken, name, name):
                raise SmrError("name", f"A pool or a member is named {name} already. Choose another name.")
            pool = Pool(name, {member: sites[member][0] for member in members})
            self._database.query("INSERT INTO pools VALUES (?, ?)", name, pool.members_json())
        return pool

    def withdraw(self, name: str) -> None:
        with self._database.transaction():
            if accepted := sorted(self._named(name).accepted):
                raise SmrError(
                    "pool",
                    f"{', '.join(accepted)} still answer(s) through {name}. Ask each to run `smr-client pool leave`.",
                )
            self._database.query("DELETE FROM pools WHERE name = ?", name)
            self._database.query("DELETE FROM acceptances WHERE pool = ?", name)

    def set_pool(self, site: str, key: bytes, name: str) -> None:
        """Record the pool that a site has pinned, or with no name that it has none."""
        with self._database.transaction():
            if name and self._named(name).pool.keys.get(site) != key:
                raise SmrError("pool", f"Pool {name} does not have this site's key. Ask for a new proposal.")
            self._database.query("DELETE FROM acceptances WHERE site = ?", site)
            if name:
                self._database.query("INSERT INTO acceptances VALUES (?, ?, ?)", site, key, name)

    def pools_among(self, sites: Sequence[str]) -> dict[str, tuple[str, ...]]:
        """Return the members of each pool through which one of the sites answers. A job takes all of a pool or none."""
        pools = {}
        for proposal in self.proposals():
            name, members = proposal.pool.name, proposal.pool.members
            if not (asked := sorted(proposal.accepted & set(sites))):
                continue
            only = f"Site {asked[0]} answers only through the pool {name}"
            sql = "SELECT 1 FROM members WHERE name = ? AND signing_key = ? AND revoked IS NULL"
            if gone := [m for m in proposal.awaited if not self._database.one(sql, m, proposal.pool.keys[m])]:
                raise SmrError(
                    "pool",
                    f"{only}, whose member {', '.join(gone)} was revoked. Ask the administrator to propose a new pool, "
                    "and the others to leave this one and accept that.",
                )
            if proposal.awaited:
                raise SmrError(
                    "pool",
                    f"{only}, which {', '.join(proposal.awaited)} has not accepted or has left. Ask them to run "
                    "`smr-client pool list`, or leave the pool's sites out with --sites.",
                )
            if missing := [member for member in members if member not in sites]:
                raise SmrError("pool", f"{only}, so the job needs {', '.join(missing)} too. Name the pool in --sites.")
            pools[name] = members
        return pools

    def _named(self, name: str) -> PoolProposal:
        for proposal in self.proposals():
            if proposal.pool.name == name:
                return proposal
        raise SmrError("pool", f"No pool is named {name[:60]}. `pool list` shows them.")
