"""The flow of rows into an analysis: those that each party had, filtered out, dropped and analysed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from smr_common.errors import SmrError
from smr_common.protocol.job import Task
from smr_server._results.result import Result

HEADER = ("Had", "Filtered out", "Eligible", "Dropped", "Analysed")
UNKNOWN = "\N{EN DASH}"


class _Party(Protocol):
    name: str
    rows: int
    rows_dropped: int
    rows_filtered: int | None


@runtime_checkable
class _OfRows(Protocol):
    rows: int
    sites: Sequence[_Party]


@dataclass(frozen=True)
class Flow:
    """A count is None if it is not known."""

    site: str | None  # A site or a pool, or None for all of them.
    total: int | None = None
    filtered: int | None = None
    eligible: int | None = None
    dropped: int | None = None
    analysed: int | None = None
    has_noise: bool = False
    filtered_at_least: int | None = None  # The sum of the counts that were told.

    def cells(self) -> list[str]:
        least = self.filtered_at_least or 0
        bounds = [self.eligible and self.eligible + least, least, 0, 0, 0]
        counts = [self.total, self.filtered, self.eligible, self.dropped, self.analysed]
        return [
            f"{'~' * self.has_noise}{count:,}" if count is not None else f"≥{bound:,}" if bound else UNKNOWN
            for count, bound in zip(counts, bounds, strict=True)
        ]


def flow_of(task: Task, result: Result) -> list[Flow]:
    """Return that of all parties, and then each one's."""
    if not isinstance(result, _OfRows):
        raise SmrError("job", f"Job {result.job} has no flow of rows. Name an analysis; `smr-server jobs` lists them.")
    groups = [(None, result.sites), *((party.name, [party]) for party in result.sites)]
    return [_flow(task, name, parties, parties[0].rows if name else result.rows) for name, parties in groups]


def _flow(task: Task, site: str | None, parties: Sequence[_Party], rows: int) -> Flow:
    dropped = sum(party.rows_dropped for party in parties)
    if task.privacy:  # There 0 stands for any count that the noise hides.
        is_told = all(party.rows_dropped for party in parties)
        return Flow(site, dropped=dropped if is_told else None, analysed=rows, has_noise=True)
    least, eligible = sum(party.rows_filtered or 0 for party in parties), rows + dropped
    if task.own_filter is not None and not all(party.rows_filtered for party in parties):
        return Flow(site, None, None, eligible, dropped, rows, filtered_at_least=least)
    return Flow(site, eligible + least, least, eligible, dropped, rows, filtered_at_least=least)


def flow_rows(flows: Sequence[Flow]) -> list[list[str]]:
    return [["Site or pool", *HEADER], *([flow.site or "All", *flow.cells()] for flow in flows)]


def flow_notes(flows: Sequence[Flow]) -> list[str]:
    notes = [
        "Eligible rows meet the filter. One is dropped if it lacks a value that the analysis needs, or has no weight "
        "or no time at risk. A description counts each variable's missing values itself."
    ]
    if any(flow.eligible is not None and flow.filtered is None for flow in flows):
        notes.append(
            "A site does not tell how many rows the filter took if that is none or very few, or if a member runs an "
            "earlier release. ≥ leaves those out."
        )
    if any(flow.has_noise for flow in flows):
        notes.append(f"~ has noise. {UNKNOWN} is not known, or is hidden by the noise.")
    return notes
