"""The tables of an HTML page or of Excel 2003 XML, which web applications export under the name .xls."""

from dataclasses import dataclass, field
from html.parser import HTMLParser

Merge = tuple[tuple[int, int], tuple[int, int]]  # The row and column of a range's first cell, and of its last.
_WIDEST = 16_384


@dataclass
class MarkupTable:
    name: str
    rows: list[list[object]] = field(default_factory=list)
    merges: list[Merge] = field(default_factory=list)


def read_markup(text: str) -> list[MarkupTable]:
    """Return the tables that have a row, with rows of one length."""
    parser = _Tables()
    parser.feed(text)
    parser.close()
    if parser.open:
        raise ValueError("it ends inside a table")
    for grid in parser.grids:
        width = max(map(len, grid.rows), default=0)
        for row in grid.rows:
            row += [""] * (width - len(row))
    return [grid for grid in parser.grids if any(grid.rows)]


class _Tables(HTMLParser):
    """The two formats differ only in the names of their tags, and this parser expands no entities of the file's."""

    def __init__(self) -> None:
        super().__init__()
        self.grids: list[MarkupTable] = []
        self.open: list[MarkupTable] = []
        self._sheet = ""
        self._cell: list[str] | None = None
        self._type = ""
        self._in_comment = False
        self._place = self._next = 0
        self._spanning: list[Merge] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        tag = tag.rpartition(":")[2]
        given = {name.rpartition(":")[2]: value or "" for name, value in attrs}

        def number(name: str, default: int) -> int:
            return min(int(given[name]), 2**20) if given.get(name, "").isdecimal() else default

        if tag in ("table", "tr", "row", "td", "th", "cell"):
            self._end_cell()
        if tag == "worksheet":
            self._sheet = given.get("name", "")
        elif tag == "table":
            self.grids.append(MarkupTable(self._sheet or str(len(self.grids) + 1)))
            self.open.append(self.grids[-1])
            self._spanning = []
        elif tag in ("tr", "row") and self.open:
            rows = self.open[-1].rows
            rows += [[] for _ in range(max(1, number("index", 0) - len(rows)))]
            self._spanning = [merge for merge in self._spanning if merge[1][0] >= len(rows) - 1]
            self._next = 0
        elif tag in ("td", "th", "cell") and self.open and self.open[-1].rows:
            across = number("mergeacross", number("colspan", 1) - 1)
            self._start_cell(number("index", self._next + 1) - 1, across, number("mergedown", number("rowspan", 1) - 1))
        elif tag == "comment":
            self._in_comment = True
        elif tag == "data" and not self._in_comment:
            self._type = given.get("type", "")
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        tag = tag.rpartition(":")[2]
        if tag in ("table", "tr", "row", "td", "th", "cell"):
            self._end_cell()
        if tag == "table" and self.open:
            self.open.pop()
        elif tag == "comment":
            self._in_comment = False

    def handle_data(self, data: str) -> None:
        if self._cell is not None and not self._in_comment:
            self._cell.append(data)

    def _start_cell(self, place: int, across: int, down: int) -> None:
        for (_, left), (_, right) in sorted(self._spanning, key=lambda merge: merge[0][1]):
            place = right + 1 if left <= place <= right else place
        if place + across >= _WIDEST:
            raise ValueError(f"it has over {_WIDEST:,} columns")
        row = len(self.open[-1].rows) - 1
        if across > 0 or down > 0:
            self._spanning.append(((row, place), (row + max(down, 0), place + max(across, 0))))
            self.open[-1].merges.append(self._spanning[-1])
        self._cell, self._type, self._place, self._next = [], "", place, place + max(across, 0) + 1

    def _end_cell(self) -> None:
        if self._cell is None:
            return
        text = " ".join("".join(self._cell).split())
        typed = {"Boolean": text == "1", "Error": ""}.get(self._type, text)
        row = self.open[-1].rows[-1]
        row += [""] * (self._place - len(row))
        row.append(float(text) if self._type == "Number" and text else typed)
        self._cell = None
