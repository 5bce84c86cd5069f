"""What a site released alone, or in another pool, can be subtracted from what it releases now.

The rules must hold for what would be left. Where that cannot be checked, the job waits for the operator.
"""

import json

from smr_client.disclosure.holds import Held, require_approval
from smr_client.party import ALONE, Party, Remainder
from smr_client.rules import Rules
from smr_common.refusals import Hold
from smr_common.runtime.database import Database


def history(state: Database, current: str) -> list[str]:
    """Return the other parties as which this site has released something."""
    return [pool for (pool,) in state.query("SELECT pool FROM parties WHERE pool != ? ORDER BY pool", current)]


def record(state: Database, party: Party) -> None:
    state.query("INSERT OR IGNORE INTO parties VALUES (?, ?)", party.pool, json.dumps(party.members))


def breaks_rules(remainder: Remainder, rules: Rules) -> bool:
    return bool(0 < remainder.rows < rules.min_block_rows or rules.small_cells(remainder.cells).any())


def review(state: Database, job: str, party: Party, rules: Rules) -> None:
    """Raise `Held` if a job's first release would leave too few rows once earlier ones are subtracted."""
    for pool, members in state.query("SELECT pool, members FROM parties WHERE pool NOT IN (?, ?)", party.pool, ALONE):
        gone = sorted(set(json.loads(members)) - set(party.members or [party.site]))
        subject = f"{pool} {party.pool}"
        approved = "SELECT 1 FROM holds WHERE reason = ? AND subject = ? AND state = 'approved'"
        if gone and not state.one(approved, Hold.SUBTRACTION, subject):
            detail = (
                f"this site answered in a pool with {', '.join(gone)} before. Subtracting its answers from that pool's "
                "gives away their sums, so ask their operators. An approval holds for later jobs too"
            )
            require_approval(state, job, Held(Hold.SUBTRACTION, subject, detail))
    if not any(party.histories.values()):
        return
    if party.remainders is None or any(breaks_rules(remainder, rules) for remainder in party.remainders):
        detail = (
            "members of the pool have answered alone or in another pool. Subtracting those answers from this job's "
            "could give away the sums of a few rows at the other members, or those of a level with one or two"
        )
        require_approval(state, job, Held(Hold.SUBTRACTION, "", detail))
