"""What a site released alone, or in another pool, can be subtracted from what it releases now.

The rules must hold for what would be left. Where that cannot be checked, the job waits for the operator.
"""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence

from smr_client.disclosure.holds import Held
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


def holds_for(
    party: Party, pools: Mapping[str, Sequence[str]], accepted: Collection[str], rules: Rules
) -> Iterator[Held]:
    """Find whether a job's first release would leave too few rows once earlier ones are subtracted."""
    for pool, members in pools.items():
        gone, subject = sorted(set(members) - set(party.members or [party.site])), f"{pool} {party.pool}"
        if gone and pool not in (party.pool, ALONE) and subject not in accepted:
            detail = (
                f"this site answered in a pool with {', '.join(gone)} before. Subtracting its answers from that pool's "
                "gives away their sums, so ask their operators. Outside a study, an approval holds for later jobs too"
            )
            yield Held(Hold.SUBTRACTION, subject, detail, grounds=[subject])
    remainders = party.remainders
    if any(party.histories.values()) and (remainders is None or any(breaks_rules(r, rules) for r in remainders)):
        detail = (
            "members of the pool have answered alone or in another pool. Subtracting those answers from this job's "
            "could give away the sums of a few rows at the other members, or those of a level with one or two"
        )
        yield Held(Hold.SUBTRACTION, "", detail)
