"""Read delimited text for a job with noise: the header settles the layout, and each row is parsed by itself.

A row that is ragged or damaged has only missing values. No row causes a refusal, or changes how another is read.
"""

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice

import pyarrow as pa

from smr_client.reading.chunks import LONGEST_LINE
from smr_client.reading.dates import EXCEL_ORIGIN
from smr_client.reading.encodings import open_lines
from smr_client.reading.folder import DataFile
from smr_client.reading.headers import filled, require_names
from smr_client.reading.headings import read_heading
from smr_client.reading.layouts import BOX_RULE, SEPARATORS, Delimited, is_status
from smr_client.reading.source import Source, batch_rows

_BOX_BARS = str.maketrans(dict.fromkeys("\u2502\u2503\u2551\u2506", "|"))
_HINT = re.compile(r'"?sep=(.)"?\s*')
_ROW_NAME = re.compile(r'"\d+"|\d+\s.*\S\s*$')


def open_lines_alone(file: DataFile) -> Source:
    lines = open_lines(file.path, file.settings.encoding)
    try:
        head, separator = _head(lines, file)
        if not head:
            return Source("empty text", [], [])
        splitter = _Splitter(separator, is_boxed=head[-1].translate(_BOX_BARS) != head[-1])
        at = len(head) - 1
        head += islice(lines, max(0, (file.settings.data_row or 0) - 1 - len(head)))
        rows = [splitter.split(line) for line in head]
        require_names(rows[at], at, file)
        names = read_heading(rows, at, file.settings, ()).names
        names[0] = names[0].removeprefix("# ")
    except BaseException:
        lines.close()
        raise
    reader = _LineReader(splitter, len(names), rows[at], file.settings.fill is not False and separator != " ")
    return Source(Delimited(separator).name, names, reader.batches(lines), separator=separator, origin=EXCEL_ORIGIN)


def _head(lines: Iterator[str], file: DataFile) -> tuple[list[str], str]:
    """Return the lines up to the header, and the separator. Only a line that no header could be is passed over."""
    head: list[str] = []
    separator, given = file.settings.separator, file.settings.header_row
    for line in lines:
        if hint := _HINT.fullmatch(line):
            separator = separator or hint[1]
            continue
        while line.count('"') % 2 and re.search(r'(^|[\t;|,])"[^"]*$', line) and (more := next(lines, "")):
            line += more  # A name with a line break in it.
        head.append(line)
        own = separator or _separator(line.translate(_BOX_BARS))
        cells = _Splitter(own).split(line)
        is_title = len(cells) > 2 and filled(cells) == [cells[0].strip()]
        is_comment = line.startswith("#") and own == " "
        if len(head) == given or not (given or is_title or is_comment or _is_empty(line, cells)):
            return head, own
    return [], ","


def _separator(header: str) -> str:
    bare = re.sub('"[^"]*"', "x", header).strip("\r\n ")
    best = max(SEPARATORS, key=bare.count)
    return best if best in bare else " " if " " in bare else ","


def _is_empty(line: str, cells: list[str]) -> bool:
    return not filled(cells) or bool(BOX_RULE.fullmatch(line.strip()) and len(line.strip()) > 2)


@dataclass(frozen=True)
class _Splitter:
    separator: str
    is_boxed: bool = False

    def split(self, line: str) -> list[str]:
        line = line.translate(_BOX_BARS) if self.is_boxed else line
        if '"' not in line:
            return line.split() if self.separator == " " else line.rstrip("\r\n").split(self.separator)
        with suppress(csv.Error):
            return self.parse(iter([line.strip() if self.separator == " " else line]), strict=False)
        return []

    def parse(self, lines: Iterator[str], strict: bool) -> list[str]:
        return next(csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=strict), [])


@dataclass(frozen=True)
class _LineReader:
    splitter: _Splitter
    width: int
    header: list[str]
    fills: bool

    def batches(self, lines: io.TextIOBase) -> Iterator[Callable[[], pa.Table]]:
        with lines:
            rows = self._rows(lines)
            while batch := list(islice(rows, batch_rows(self.width) // 4)):
                yield partial(_table, batch)

    def _rows(self, lines: Iterator[str]) -> Iterator[list[str]]:
        again: deque[str] = deque()

        def following() -> Iterator[str]:
            while line := again.popleft() if again else next(lines, ""):
                yield line

        for line in following():
            row = self._quoted(line, following(), again) if '"' in line else self.splitter.split(line)
            if len(line) > LONGEST_LINE:
                row = []
            elif row == self.header or (not line[0].isalnum() and _is_empty(line, row)) or is_status(row):
                continue
            yield row if len(row) == self.width else self._fitted(row, line)

    def _quoted(self, line: str, rest: Iterator[str], again: deque[str]) -> list[str]:
        """A row goes on in further lines only if it is then well formed. Otherwise they are put back in `again`."""
        taken: list[str] = []

        def taking() -> Iterator[str]:
            size = 0
            while size < LONGEST_LINE and (more := next(rest, "")):
                taken.append(more)
                size += len(more)
                yield more

        with suppress(csv.Error):
            row = self.splitter.parse(chain([line], taking()), strict=True)
            if taken and len(row) == self.width:
                return row
        again.extendleft(reversed(taken))
        return [] if taken else self.splitter.split(line)

    def _fitted(self, row: list[str], line: str) -> list[str]:
        if len(row) == self.width + 1 and _ROW_NAME.match(line):  # As R's write.table gives each row.
            return row[1:]
        is_whole = not filled(row[self.width :]) if len(row) > self.width else self.fills
        return ((row if is_whole else []) + [""] * self.width)[: self.width]


def _table(rows: list[list[str]]) -> pa.Table:
    arrays = [pa.array(column, pa.string()) for column in zip(*rows, strict=True)]
    return pa.table(arrays, names=[str(place) for place in range(len(arrays))])
