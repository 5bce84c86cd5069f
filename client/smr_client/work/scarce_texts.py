"""Which of the texts that a job looks for are had by hardly anyone. None and a few give the same answer."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from smr_client.design.hashing import Hashes
from smr_client.design.pieces import Piece
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_client.work.tables import Table
from smr_common.arrays import Arrays
from smr_common.formula.columns import ColumnKind, matching_columns
from smr_common.formula.sought_texts import Sought
from smr_common.formula.values import as_factor

_PLENTY = 1_000


def scarce_texts(sought: Sequence[Sought], table: Table, step: Step) -> tuple[int, ...]:
    """Count over all of the party's rows, whatever the job's filter: that could aim the count at one person."""

    def counts() -> Arrays:
        names = table.names()
        texts = [each for each in sought if matching_columns(each.column, names) and _is_text(table, each.column)]
        pieces = table.pieces([*{each.column for each in texts}]) if texts else ()
        parts = zip(*table.executor.map(partial(_holders, texts), pieces), strict=True)
        found = {each: _count(own, table.has_units) for each, own in zip(texts, parts, strict=False)}
        return (np.array([found.get(each, _PLENTY) for each in sought], dtype=np.uint64),)

    (people,) = step.total("sought texts", counts, for_job=True)
    (scarce,) = step.total("scarce texts", lambda: votes(people < step.rules.min_cell_rows), for_job=True)
    return tuple(np.flatnonzero(scarce).tolist())


def _is_text(table: Table, column: str) -> bool:
    return table.kind(column) is ColumnKind.TEXT


def _holders(sought: Sequence[Sought], piece: Piece) -> list[Hashes]:
    columns, units = piece.columns(), piece.units()
    found = (np.flatnonzero(as_factor(columns[each.column]).match([each.value]) >= 0) for each in sought)
    return [(rows.astype(np.uint64) if units is None else np.unique(units[rows]))[:_PLENTY] for rows in found]


def _count(parts: Sequence[Hashes], has_units: bool) -> int:
    holders = np.concatenate(parts)
    return min(_PLENTY, len(np.unique(holders) if has_units else holders))
