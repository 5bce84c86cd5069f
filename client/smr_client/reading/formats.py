"""Open a file with the reader for what it holds, and turn that reader's errors into refusals."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from smr_client.reading.chunks import LONGEST_LINE, LongLine
from smr_client.reading.columnar import open_arrow, open_parquet
from smr_client.reading.delimited import open_delimited
from smr_client.reading.encodings import open_lines
from smr_client.reading.folder import DATABASE, DataFile
from smr_client.reading.query_results import open_snapshot
from smr_client.reading.single_lines import open_lines_alone
from smr_client.reading.source import Source
from smr_client.reading.statistics_files import open_statistics
from smr_client.reading.workbooks import open_markup, open_workbook
from smr_common.refusals import Code, Refusal

_OPENERS = {
    "text": open_delimited,
    "parquet": open_parquet,
    "arrow": open_arrow,
    "workbook": open_workbook,
    "markup": open_markup,
    "statistics": open_statistics,
    DATABASE: open_snapshot,
}
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MARKUP = re.compile(rb"\s*<(\?xml|!doctype|!--|(html|head|meta|body|style|div|table|workbook)[\s>])", re.IGNORECASE)


@contextmanager
def as_refusal(file: DataFile) -> Iterator[None]:
    ignore = "or list it under `ignore` in dataset.yaml."
    try:
        yield
    except LongLine:
        detail = f"{file.name} has a line of over {LONGEST_LINE // 2**20} MiB. Export it with one row a line, {ignore}"
        raise Refusal(Code.UNREADABLE_FILE, detail=detail) from None
    except UnicodeError:
        detail = f"{file.name} is not in the encoding that it was read in. Set `encoding` in dataset.yaml, {ignore}"
        raise Refusal(Code.UNREADABLE_FILE, detail=detail) from None
    except (OSError, ValueError, csv.Error, pa.ArrowException) as error:
        if file.format == DATABASE:
            detail = f"The snapshot of the database: {str(error).rstrip('.')}. Run `smr-client refresh --data DIR`."
            raise Refusal(Code.UNREADABLE_FILE, detail=detail) from None
        advice = (
            "Export it again,"
            if file.format in _OPENERS
            else "Unpack it or export it as CSV or Parquet, then remove it"
        )
        raise Refusal(
            Code.UNREADABLE_FILE, detail=f"{file.name}: {str(error).rstrip('.')}. {advice} {ignore}"
        ) from None


def open_source(file: DataFile) -> Source:
    if file.format not in _OPENERS or not file.stamp:
        raise ValueError("this format cannot be read" if file.stamp else "the file is gone")
    found = _true_format(file)
    return open_lines_alone(file) if found == "text" and file.cell_by_cell else _OPENERS[found](file)


def _true_format(file: DataFile) -> str:
    """Programs save text and web pages as .xls, and people rename a workbook to .csv."""
    if file.format not in ("text", "workbook"):
        return file.format
    with file.path.open("rb") as stream:
        if stream.read(4) in _WORKBOOK_MARKS:
            return "workbook"
    if file.format == "text":
        return "text"
    with open_lines(file.path, file.settings.encoding) as lines:
        start = lines.read(2**12).encode()
    if _MARKUP.match(start):
        return "markup"
    if file.cell_by_cell:
        start = b"".join(start.splitlines(keepends=True)[:1])
    is_text = (
        b"\0" not in start and not start.startswith(b"MIME-") and (b"\n" in start or b"\r" in start or b"\t" in start)
    )
    return "text" if is_text else file.format
