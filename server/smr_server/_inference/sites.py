"""What each party gave to a fit, and what in that deserves a warning."""

from collections.abc import Iterator, Sequence

from smr_common.protocol.messages import Description, Representatives
from smr_server._results.model_fit import Contribution
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Parties

RARE = 1e-3  # The p-value under which a diagnostic speaks up.
_NAMED = 12


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")


def contribution(name: str, description: Description, table: Representatives | None, parties: Parties) -> Contribution:
    """`table` has the party's last representatives, if it sent any."""
    blocks = [description.rows] if table is None else table.records_in_blocks().tolist()
    return Contribution(
        name=name,
        rows=description.rows,
        rows_dropped=description.rows_dropped,
        representatives=0 if table is None else len(table),
        bytes_sent=parties.bytes_sent[name],
        blocks=len(blocks),
        smallest_block=min(blocks),
        row_set=description.row_set,
        members=parties.pools.get(name),
        rows_filtered=description.rows_filtered or None,
    )


def site_warnings(sites: Sequence[Contribution], remedy: str = "site()") -> Iterator[Caution]:
    for site in sites:
        if site.rows_dropped:
            dropped = f"{site.rows_dropped:,} row(s) ({site.rows_dropped / (site.rows + site.rows_dropped):.1%})"
            party = "Pool" if site.members else "Site"
            yield WarningCode.DROPPED_ROWS.saying(
                f"{party} {site.name} dropped {dropped} with a missing value or no weight."
            )
    tests = {site.name: site.disagreement for site in sites if site.disagreement}
    odd = [(name, test) for name, test in tests.items() if test.p_value < RARE / len(tests)]
    if odd:
        odd.sort(key=lambda entry: -entry[1].statistic / entry[1].df)
        names = [f"{name} (chi-squared {test.statistic:.0f} on {test.df} df)" for name, test in odd]
        yield (
            WarningCode.SITES_DISAGREE.saying(
                f"Data that disagree with the pooled fit, the most first: {listed(names)}. Check units and coding, "
                f"or add {remedy} to the formula."
            )
        )
