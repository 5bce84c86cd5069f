"""Tables as CSV, in which other people's text stays text."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from smr_common.protocol.messages import SITE_WIDE
from smr_common.runtime.display import spreadsheet_text
from smr_server._rounds.transcript import Transcript


class _UnixLines(io.StringIO):
    """Some Pythons quote a carriage return only if lines end in one. Unquoted, it would start a row of its own."""

    def write(self, line: str) -> int:
        return super().write(line.removesuffix("\r\n") + "\n")


def records_csv(records: Sequence[Mapping[str, Any]]) -> str:
    return csv_text([*records[:1], *(record.values() for record in records)])


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    out = _UnixLines()
    cells = ([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(out, lineterminator="\r\n").writerows(cells)
    return out.getvalue()


def representatives_csv(transcript: Transcript, terms: Sequence[str]) -> str:
    """Return all the representatives that the aggregator received."""
    rows: list[list[object]] = [["site", "round", "block", "records", "weight", "y", "offset", *terms]]
    for site, question, summary in transcript.summaries():
        columns = (array.tolist() for array in vars(summary.representatives).values())
        for block, *numbers, x in zip(*columns, strict=True):
            rows.append([site, question.round, "" if block == SITE_WIDE else block, *numbers, *x])
    return csv_text(rows)
