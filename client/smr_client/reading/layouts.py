"""How a text file's lines split into cells: at a separator, at the bars of a box, or where its columns are padded."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

from smr_client.reading.headers import filled, has_values

HEAD_ROWS = 500
NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar", " ": "space"}
SEPARATORS = ("\t", ";", "|", ",")  # Commas last: they also turn up in numbers and in text.
_BARS = "|\u2502\u2503\u2551\u2506"
_BAR = re.compile(rf"(?<!\\)[{_BARS}]")
BOX_RULE = re.compile(r"(?=.*[-=\u2500\u2501\u2550]{2})[-=+|: \u2500-\u257f]+")
_RULER = re.compile(r"(?=.*[-=]{2}) *[-=]+( +[-=]+)* *")
_DATE, _CLOCK = r"(?:\d+[-/.]\w+[-/.]\d+)", r"\d\d?[:.]\d\d[:.\d]*"
_TIMESTAMP = re.compile(rf"{_DATE} {_CLOCK}(?:Z|[+-][\d:]+)?(?: [AP]M\b)?(?: [+-]\d\d:?\d\d\b| UTC\b)?")
_STATUS = re.compile(
    r"[(\[]?\d[\d,]* (rows?|row\(s\)|records?)( (affected|selected|returned|in set|x)\b.*| +\d+ columns)?[.)\]]*"
    r"|(Completion time|Elapsed|Time|Time taken): \d.*"
)
_ABRIDGED = re.compile(r"only showing top \d+ rows?|\d+ rows +\(\d+ shown\).*|\(\d+ shown\)")
csv.field_size_limit(2**31 - 1)


def is_status(row: list[str]) -> bool:
    """Whether the row is what a SQL client says after a result."""
    return len(row) == 1 and bool(_STATUS.fullmatch(row[0].strip()))


@dataclass(frozen=True)
class Delimited:
    separator: str
    timestamps: bool = False  # Spaces separate, but not the one between a date and its time.

    @property
    def name(self) -> str:
        return f"{NAMES.get(self.separator, self.separator)}-separated text"

    def rows(self, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        """Yield each row with the number of the line on which it ends."""
        if self.timestamps:
            lines = (line if '"' in line else _TIMESTAMP.sub(r'"\g<0>"', line) for line in lines)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        for row in reader:
            yield reader.line_num, [] if self.separator == " " and is_status([" ".join(row)]) else row


@dataclass(frozen=True)
class Boxed:
    """As MySQL, psql, SQLite, DuckDB and Markdown draw a table."""

    bars: tuple[int, ...]  # Where the header has them.
    framed: bool
    name = "boxed text"
    separator = "|"

    def rows(self, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        return ((number, self._split(line.rstrip("\r\n"))) for number, line in enumerate(lines, 1))

    def _split(self, line: str) -> list[str]:
        inner = line.strip().strip(_BARS).strip()
        if _ABRIDGED.fullmatch(inner):
            raise ValueError("it shows only some of the query's rows")
        if not line.strip() or BOX_RULE.fullmatch(line) or _STATUS.fullmatch(inner):
            return []
        cells = _BAR.split(line)
        if len(cells) == 1:
            return [line.strip()]
        if len(cells) > len(self.bars) + 1 and all(_BAR.match(line, at) for at in self.bars):  # A value has a bar.
            cells = [line[start + 1 : stop] for start, stop in pairwise((-1, *self.bars, len(line)))]
        return [cell.strip().replace("\\|", "|") for cell in (cells[1:-1] if self.framed else cells)]


@dataclass(frozen=True)
class Padded:
    """Columns of fixed width, whose values may hold spaces."""

    gaps: tuple[tuple[int, int], ...]  # Where each space between two columns starts and stops.
    name = "padded text"
    separator = " "

    def rows(self, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        return ((number, self.split(line.rstrip().expandtabs())) for number, line in enumerate(lines, 1))

    def split(self, line: str) -> list[str]:
        """A line that does not fit the columns comes back as one cell."""
        if not line or _RULER.fullmatch(line) or _STATUS.fullmatch(line):
            return []
        cuts = [0]
        for start, stop in self.gaps:
            gap = line[start:stop].ljust(stop - start)
            at = gap.find("  ") if "  " in gap else gap.rfind(" ")
            if at < 0:  # A value overflows, or wide characters shift the rest.
                cells = re.split(" {2,}", line.strip())
                return cells if len(cells) == len(self.gaps) + 1 else [line.strip()]
            cuts.append(start + at)
        return [line[start:stop].strip() for start, stop in pairwise((*cuts, len(line)))]


Layout = Delimited | Boxed | Padded


def find_layout(head: str, separator: str | None) -> tuple[Layout, int | None]:
    """Return the layout, and the index of the header's line if a rule under it shows that."""
    lines = [line.rstrip("\r\n") for line in islice(io.StringIO(head, newline=""), HEAD_ROWS)]
    for index, (line, under) in enumerate(pairwise(lines[:30])):
        if separator in (None, "|") and _BAR.search(line) and not BOX_RULE.fullmatch(line) and _is_box_rule(under):
            while index and _BAR.search(lines[index - 1]) and not BOX_RULE.fullmatch(lines[index - 1]):
                index -= 1  # DuckDB has a row of types under the names.
            bars = tuple(bar.start() for bar in _BAR.finditer(lines[index]))
            return Boxed(bars, framed=lines[index].strip()[0] in _BARS and lines[index].strip()[-1] in _BARS), index
        if separator in (None, " ") and line.strip() and _RULER.fullmatch(under) and " " in under.strip():
            ruled = Padded(tuple(gap.span() for gap in re.finditer(r"(?<=\S) +(?=\S)", under)))
            if _fits(ruled, [line, *lines[index + 2 :]]):
                return ruled, index
    separator = separator or _find_separator(head)
    if separator and separator != " ":
        return Delimited(separator), None
    spaced = [layout for layout in (Delimited(" "), Delimited(" ", timestamps=True)) if _matches_header(layout, head)]
    if spaced:
        return spaced[0], None
    if aligned := _by_alignment(lines):
        return aligned, None
    if separator or _agreement(" ", head) >= 0.9:
        return Delimited(" ", timestamps=bool(_TIMESTAMP.search(head))), None
    return Delimited(","), None


def _is_box_rule(line: str) -> bool:
    """---|--- alone may underline the header of a file that bars separate, with quotes as usual."""
    return bool(BOX_RULE.fullmatch(line)) and (line.strip()[0] == "|" or "+" in line or not line.isascii())


def _fits(layout: Padded, lines: list[str]) -> bool:
    rows = [row for line in lines if (row := layout.split(line.rstrip().expandtabs()))]
    return bool(rows) and len(rows[0]) > 1 and sum(len(row) > 1 for row in rows) >= 0.9 * len(rows) - 1


def _head_rows(layout: Delimited, head: str) -> list[list[str]]:
    return [row for _, row in islice(layout.rows(io.StringIO(head, newline="")), HEAD_ROWS // 5) if filled(row)]


def _agreement(separator: str, head: str) -> float:
    """Return the share of rows that have the usual number of fields, or fewer than a header above them."""
    rows = _head_rows(Delimited(separator), head)
    width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
    if width < 2:
        return 0.0
    named = max((len(row) for row in rows[:10] if not has_values(row)), default=0)
    shorter = sum(1 < len(row) <= named and len(row) != width for row in rows if separator != " ")
    return (count + 0.9 * shorter) / len(rows) * (1.0 if named >= width - 1 else 0.9)


def _find_separator(head: str) -> str | None:
    scores = {separator: _agreement(separator, head) for separator in SEPARATORS if separator in head}
    best = max(scores, key=scores.__getitem__, default=None)
    if best is None or not scores[best]:
        return None
    # Commas in the numbers of padded text leave the header in one piece.
    first = _head_rows(Delimited(best), head)[:2]
    in_values = best == "," and len(first[0]) == 1 and all("  " in row[0].strip() for row in first)
    return None if in_values and _by_alignment(head.splitlines()[:HEAD_ROWS]) else best


def _matches_header(layout: Delimited, head: str) -> bool:
    rows = [filled(row) for row in _head_rows(layout, head)]
    return bool(rows) and len(rows[0]) > 1 and all(len(row) == len(rows[0]) for row in rows)


def _by_alignment(lines: list[str]) -> Padded | None:
    """Find the columns from the places at which every line has a space, as pandas and R print a table."""
    lines = [line.rstrip() for line in lines if line.strip() and not _STATUS.fullmatch(line.strip())]
    if len(lines) < 3 or not any("  " in line.strip() for line in lines) or any('"' in line for line in lines):
        return None
    used = bytearray(b" " * max(map(len, lines)))
    for line in lines:
        for word in re.finditer(rf"{_TIMESTAMP.pattern}|\S+", line):
            used[word.start() : word.end()] = b"x" * len(word[0])
    spans = [list(run.span()) for run in re.finditer(b"x+", used)]
    place = 1  # The first column may be an index, which has no name.
    while place < len(spans):
        start, stop = spans[place]
        if lines[0][start:stop].strip():
            place += 1
        elif place + 1 < len(spans) and spans[place + 1][0] - stop < start - spans[place - 1][1]:
            spans[place + 1][0] = start
            del spans[place]
        else:
            spans[place - 1][1] = spans.pop(place)[1]
    names = [lines[0][start:stop].strip() for start, stop in spans]
    if len(spans) < 2 or any("  " in name for name in names):
        return None
    return Padded(tuple((left[1], right[0]) for left, right in pairwise(spans)))
