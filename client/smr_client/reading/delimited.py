"""Read CSV and its relatives in chunks that parse independently."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from smr_client.reading import cells
from smr_client.reading.chunks import (
    HELD_BACK,
    LONGEST_LINE,
    chunks,
    has_leading_zero,
    last_line_end,
    require_short_lines,
)
from smr_client.reading.dates import EXCEL_ORIGIN
from smr_client.reading.dialects import Dialect, sniff
from smr_client.reading.encodings import decode, open_text
from smr_client.reading.folder import DataFile
from smr_client.reading.headers import filled, is_blank
from smr_client.reading.layouts import is_status
from smr_client.reading.short_rows import RowForm, column_forms, is_in_place
from smr_client.reading.source import Source, batch_rows
from smr_client.reading.trailers import count_trailer, without_words
from smr_common.refusals import Code, Refusal

_HEAD_BYTES = 2**17
_CHUNK_BYTES = 2**21, 24 * 2**20
_TRAILER_LINES = 200
_LINE_END = re.compile(rb"\r\n?|\n")
_Rows = list[list[str]]


def open_delimited(file: DataFile) -> Source:
    stream, traits = open_text(file.path, file.settings.encoding)
    with stream:
        head = _read_head(stream)
    if b"\0" in head.rstrip(b"\0"):
        raise Refusal(
            Code.UNREADABLE_FILE,
            detail=f"{file.name} holds NUL bytes, so it is damaged or is not text. Export it again.",
        )
    text, western = decode(head, file.name, file.settings.encoding)
    dialect = sniff(text, file)
    if dialect is None:
        return Source("empty text", [], [])
    line_ends = [end.end() for end in _LINE_END.finditer(head)] or [len(head)]
    skip = line_ends[dialect.skipped_lines - 1] if dialect.skipped_lines <= len(line_ends) else len(head)
    traits[0] = "cp1252" if western else traits[0]
    reader = _Reader(file, dialect, header=head.splitlines()[dialect.header_line - 1])
    size = min(len(head) * batch_rows(len(dialect.headers)) // len(line_ends), file.stamp[0] // 8)
    return Source(
        format=", ".join([dialect.layout.name, *traits]),
        headers=dialect.headers,
        batches=reader.batches(skip, min(max(size, _CHUNK_BYTES[0]), _CHUNK_BYTES[1])),
        locate=reader.locate,
        share_read=lambda: reader.share_read,
        warnings=reader.warnings,
        decimal_marks={dialect.decimal} if dialect.decimal else set(),
        separator=dialect.layout.separator,
        origin=EXCEL_ORIGIN,
        may_have_summaries=True,
    )


def _read_head(stream: pa.NativeFile) -> bytes:
    """Return the first whole lines: forty or more, unless they are very long."""
    head: bytes = stream.read(_HEAD_BYTES)
    while len(head) < 4 * LONGEST_LINE and len(_LINE_END.findall(head)) < 40 and (more := stream.read(len(head))):
        head += more
        require_short_lines(head)
    return head[: last_line_end(head, len(head))] if stream.read(1) else head


class _Reader:
    def __init__(self, file: DataFile, dialect: Dialect, header: bytes) -> None:
        self._file = file
        self._dialect = dialect
        self._layout = dialect.layout
        self._separator = dialect.layout.separator
        self._header = header
        self._width = len(dialect.headers)
        self._named = max((place + 1 for place, name in enumerate(dialect.headers) if name), default=0)
        self._missing = file.settings.all_missing_codes()
        self.warnings = list(dialect.warnings)
        self.share_read = 0.0

    def batches(self, skip: int, size: int) -> Iterator[Callable[[], pa.Table]]:
        with (
            pa.OSFile(str(self._file.path)) as raw,
            open_text(self._file.path, self._file.settings.encoding, raw)[0] as stream,
        ):
            stream.read(skip)
            for chunk, last in chunks(stream, size):
                self.share_read = raw.tell() / max(1, raw.size())
                yield partial(self._parse, chunk, self._cut_trailer(chunk) if last else [], last)

    def _cut_trailer(self, chunk: bytearray) -> _Rows:
        """Take the notes and totals off the end of the file. Return those that must be rows all the same."""
        start = last_line_end(chunk, max(0, len(chunk) - HELD_BACK))
        lines = bytes(chunk[start:]).splitlines(keepends=True)[-_TRAILER_LINES:]
        whole = len(lines) - next((n for n, line in enumerate(reversed(lines)) if line.count(b'"') % 2), len(lines))
        texts = [line.decode(errors="replace").strip("\0") for line in lines[whole:]]
        rows = [next(self._layout.rows([text]))[1] for text in texts]
        count = count_trailer(rows, self._width, totals=self._file.settings.summary_rows == "drop")
        if not count:
            return []
        trailer = b"".join(lines[-count:])
        del chunk[len(chunk) - len(trailer) :]
        if self._file.every_row:
            text = decode(trailer.rstrip(b"\r\n\0\x1a"), self._file.name, self._file.settings.encoding)[0]
            typed = [self._file.settings.for_header(name)[1].is_typed for name in self._dialect.headers]
            notes = (row for _, row in self._layout.rows(io.StringIO(text, newline="")) if self._is_data(row))
            return [without_words(row, typed) for row in notes]
        if notes_count := sum(bool(filled(row)) for row in rows[-count:]):
            self.warnings.append(f"passed over {notes_count} row(s) of notes or totals at the end")
        return []

    def _quickly(self, chunk: bytearray) -> pa.Table | None:
        """Parse with the guessed types, unless that would fail or lose something."""
        types = self._dialect.types
        if not self._dialect.is_plain or (pa.float64() not in types and self._header in chunk):
            return None
        if self._file.every_row and self._width == 1:  # Arrow passes over empty lines.
            return None
        as_text = [pa.string() if kind == pa.int32() else kind for kind in types]
        with suppress(pa.ArrowInvalid):
            if as_text != types and not has_leading_zero(chunk, self._separator):
                return self._table(chunk, types)
        with suppress(pa.ArrowInvalid):
            return self._table(chunk, as_text)
        return None

    def _parse(self, chunk: bytearray, notes: _Rows, last: bool) -> pa.Table:
        table = None if notes else self._quickly(chunk)
        if table is None:
            types = [kind if pa.types.is_dictionary(kind) else pa.string() for kind in self._dialect.types]
            table = self._table(self._repaired(chunk, notes, last), types)
        if b'"' in chunk:
            self._reject_swallowed_rows(table)
        return self._without_blank_rows(table)

    def _table(self, chunk: bytes | bytearray, types: list[pa.DataType]) -> pa.Table:
        schema = pa.schema((str(place), kind) for place, kind in enumerate(types))
        if not chunk:
            return schema.empty_table()
        kept = {word for column in self._file.settings.columns.values() for word in column.not_missing}
        parsing = pyarrow.csv.ParseOptions(delimiter=self._separator, newlines_in_values=b'"' in chunk)
        converting = pyarrow.csv.ConvertOptions(
            column_types=schema,
            null_values=[word for word in cells.MISSING if word not in kept],
            strings_can_be_null=True,
            decimal_point=self._dialect.decimal or ".",
        )
        reading = pyarrow.csv.ReadOptions(use_threads=False, column_names=schema.names, block_size=len(chunk) + 1)
        return pyarrow.csv.read_csv(pa.BufferReader(chunk), reading, parsing, converting)

    def _repaired(self, chunk: bytearray, notes: _Rows, last: bool) -> bytes:
        """Return the chunk and the notes as UTF-8 that holds only data rows of the right width."""
        text, western = decode(bytes(chunk), self._file.name, self._file.settings.encoding)
        if western:
            self.warnings.append("read as cp1252; set `encoding` in dataset.yaml if its accents look wrong")
        out = io.StringIO()
        writer = csv.writer(out, delimiter=self._separator)
        short, final = 0, [""]
        for _, row in self._layout.rows(io.StringIO(text, newline="")):
            if self._is_data(row):
                if self._is_ragged(row):
                    raise self._ragged(self._is_ragged)
                short += len(row) < self._named
                final = row
                writer.writerow((row + [""] * self._width)[: self._width])
        if short and not self._file.settings.fill and not self._file.every_row:
            if last and short == 1 and len(final) < self._named:  # The file may have been cut off.
                raise self._ragged(lambda row: row == final)
            self.warnings.append("some rows have fewer fields than the header; their last columns are read as missing")
        writer.writerows(notes)
        return out.getvalue().encode()

    def _is_data(self, row: list[str]) -> bool:
        if not row:
            return self._file.every_row and self._width == 1 and self._dialect.is_plain
        if [row[0].lstrip("\ufeff"), *row[1:]] in self._dialect.header_rows or is_status(row):
            return False
        if len(row) != self._width and row[0].startswith("#"):
            return False
        return self._width == 1 or not is_blank(row) or (self._file.every_row and (len(row) > 1 or bool(filled(row))))

    @cached_property
    def _forms(self) -> list[set[RowForm]]:
        return column_forms(self._dialect.first_rows, self._width)

    def _is_ragged(self, row: list[str]) -> bool:
        # Even an empty extra field counts: an unquoted separator may have pushed the others along.
        if len(row) >= self._named or self._width == 1:
            return len(row) > self._width
        if self._file.settings.fill is not None:
            return not self._file.settings.fill
        # Between spaces or padding, an empty field leaves no trace wherever it is.
        return self._separator == " " or not is_in_place(row, self._forms, self._missing)

    def _swallows_rows(self, text: str) -> bool:
        lines = text.splitlines()[1:]
        whole = sum(line.count(self._separator) == self._width - 1 for line in lines)
        return self._width > 1 and whole > 0 and whole >= len(lines) - 1 and whole + self._width > 4

    def _reject_swallowed_rows(self, table: pa.Table) -> None:
        """A quote that is never closed turns the rows after it into one cell."""
        for array in (array for column in table.columns for array in column.chunks):
            text = array.dictionary if pa.types.is_dictionary(array.type) else array
            if (
                pa.types.is_string(text.type)
                and len(text)
                and (pc.max(pc.binary_length(text)).as_py() or 0) > self._width
            ):
                for value in text.filter(pc.match_substring(text, "\n")).to_pylist():
                    if self._swallows_rows(value):
                        raise self._ragged(lambda row: any(map(self._swallows_rows, row)))

    def _without_blank_rows(self, table: pa.Table) -> pa.Table:
        if self._width == 1 or self._file.every_row or not all(column.null_count for column in table.columns):
            return table
        present = table.column(0).is_valid()
        for column in table.columns[1:]:
            present = pc.or_(present, column.is_valid())
        return table.filter(present)

    def _data_rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each data row with the line on which it starts. Slow, so only for pointing at a fault."""
        stream = open_text(self._file.path, self._file.settings.encoding)[0]
        with io.TextIOWrapper(stream, "utf-8", "replace", newline="") as text:
            skipped = self._dialect.skipped_lines
            start = skipped + 1
            for end, row in self._layout.rows(islice(text, skipped, None)):
                if self._is_data(row):
                    yield start, row
                start = skipped + end + 1

    def locate(self, row: int) -> str:
        return next((f"line {line}" for line, _ in islice(self._data_rows(), row, None)), f"row {row + 1}")

    def _ragged(self, at_fault: Callable[[list[str]], bool]) -> Refusal:
        line, row = next(((line, row) for line, row in self._data_rows() if at_fault(row)), (0, []))
        fault = (
            f"{len(row)} fields where the header has {self._width}" if len(row) != self._width else "an unclosed quote"
        )
        advice = "Correct the row; a value that holds the separator needs quotes."
        if len(row) < self._width:
            advice = (
                "Correct the row, or if it only leaves out empty fields at its end, set `fill: true` in dataset.yaml."
            )
        return Refusal(Code.RAGGED_ROW, detail=f"{self._file.name}, line {line}: {fault}. {advice}")
