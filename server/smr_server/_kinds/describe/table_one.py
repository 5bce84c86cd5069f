"""The result as a Table 1 to read, and as records to compute with."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import floor, log10
from typing import Any

from smr_common.formula.columns import ColumnKind
from smr_common.runtime.display import printable, table
from smr_server._kinds.describe.joining import joined_share
from smr_server._kinds.describe.result import Described, DescribedColumn, Group, GroupTest, is_told, iso_date
from smr_server._results.numbers import p_value

WITHHELD = "withheld"
_FIGURES = ("mean", "sd", "q1", "median", "q3")
_KEY = {
    "~": "~ is from the rows that sites could tell of, or is a less certain quantile.",
    "≥": "≥ leaves out the counts that are withheld.",
}
_TESTS = {
    GroupTest.WELCH: "Welch's analysis of variance for numbers, on the rounded means and standard deviations",
    GroupTest.PEARSON: "Pearson's chi-squared test for counts, without continuity correction",
}


@dataclass(frozen=True)
class Line:
    label: str
    cells: list[str]
    indented: bool = False


def header(result: Described) -> list[str]:
    first = result.columns[0]
    comparisons = ["p"] * (first.test is not None) + ["SMD"] * (first.smd is not None)
    comparisons += ["SMD before"] * (first.smd is not None and first.unweighted is not None)
    return ["Characteristic", *(group.name for group in first.all_groups), *comparisons]


def lines(result: Described) -> list[Line]:
    found = [Line("Rows", [_count(group, lambda own: own.rows) for group in result.columns[0].all_groups])]
    if result.weights:
        weights = (group.weight for group in result.columns[0].all_groups)
        found.append(Line("Sum of weights", [_short(own, 4) if own and is_told(own) else WITHHELD for own in weights]))
    for column in result.columns:
        first, *others = _factor_lines(column) if column.is_factor else _number_lines(column)
        p = [p_value(column.p_value)] if column.test else []
        smds = (own.smd for own in (column, column.unweighted) if own and own.smd is not None)
        smd = [f"{own:.3f}" if is_told(own) else "NA" for own in smds]
        found += [Line(first.label, first.cells + p + smd), *others]
        if any((group.partial or group).missing for group in column.all_groups):
            found.append(Line("missing", [_count(group, lambda own: own.missing) for group in column.all_groups], True))
    width = len(header(result)) - 1
    return [Line(line.label, line.cells + [""] * (width - len(line.cells)), line.indented) for line in found]


def named_tests(result: Described) -> str:
    """Return those that gave a p-value, in words."""
    used = {column.test for column in result.columns if is_told(column.p_value)}
    return ", and ".join(words for test, words in _TESTS.items() if test in used)


def footnotes(result: Described, shown: list[Line]) -> list[str]:
    smd = " SMD is the standardised mean difference." * (result.columns[0].smd is not None)
    notes = [f"Grouped by {result.by}.{smd}"] if result.by else []
    if result.weights:
        notes.append(
            f"Means, standard deviations and percentages are weighted by {result.weights}. Counts are of rows."
        )
    notes += [f"p is from {tests}."] if (tests := named_tests(result)) else []
    notes += [text for mark, text in _KEY.items() if any(mark in cell for line in shown for cell in line.cells)]
    return [*notes, result.closing_line()]


def table_text(result: Described) -> str:
    shown = lines(result)
    rows = [header(result), *(["  " * line.indented + line.label, *line.cells] for line in shown)]
    return "\n".join([table(rows, "<" + ">" * len(rows[0])), "", *map(printable, footnotes(result, shown))])


def _count(group: Group, figure: Callable[[Group], int | None]) -> str:
    count, least = figure(group), figure(group.partial or group)
    return f"{count:,}" if count is not None else f"≥{least:,}" if least else WITHHELD


def _factor_lines(column: DescribedColumn) -> Iterator[Line]:
    def with_share(group: Group, count: int, weighted: float | None) -> str:
        if group.rows is None or group.missing is None or group.rows == group.missing:
            return f"{count:,}"
        share = count / (group.rows - group.missing) if group.shares is None else weighted
        return f"{count:,} ({WITHHELD if share is None else format(100 * share, '.1f')})"

    def cell(group: Group, level: str) -> str:
        if (count := (group.levels or {})[level]) is None:
            return _count(group, lambda own: (own.levels or {})[level])
        return with_share(group, count, (group.shares or {}).get(level))

    groups, joined = column.all_groups, column.joined or ()
    levels = [*(groups[0].levels or {})]
    yield Line(
        f"{column.name}, n ({'weighted ' * bool(column.unweighted)}%)", ["" if levels else WITHHELD] * len(groups)
    )
    last_joined = joined[-1] if joined else levels[-1] if levels else None
    for level in levels:
        cells = [cell(group, level) for group in groups]
        if level not in joined or (len(joined) > 1 and set(cells) != {WITHHELD}):
            yield Line(level, cells, True)
        if column.joined is not None and level == last_joined:
            cells = [with_share(group, group.joined or 0, joined_share(column, group)) for group in groups]
            yield Line(column.joined_name, cells, True)


def _number_lines(column: DescribedColumn) -> Iterator[Line]:
    def line(
        label: str, form: str, figures: Callable[[Group], list[float | None]], *writers: Callable[[float], str]
    ) -> Line:
        def cell(group: Group) -> str:
            if group.rows is not None and group.rows == group.missing:
                return "NA"
            pairs = zip(writers, figures(group), figures(group.partial or group), strict=True)
            texts = [_figure(*pair) for pair in pairs]
            return WITHHELD if set(texts) == {WITHHELD} else form.format(*texts)

        return Line(label, list(map(cell, column.all_groups)), not label.endswith("(SD)"))

    fixed = _writer(column)
    centre, quantile = (iso_date, iso_date) if column.kind is ColumnKind.DATE else (fixed, _quantile_writer(column))
    spread = (lambda days: f"{_short(days, 3)} days") if column.kind is ColumnKind.DATE else fixed
    yield line(f"{column.name}, mean (SD)", "{} ({})", lambda group: [group.mean, group.sd], centre, spread)
    if column.unweighted is None:
        yield line("median [Q1, Q3]", "{} [{}, {}]", lambda group: [group.median, group.q1, group.q3], *[quantile] * 3)
    for key in column.all_groups[0].quantiles or ():
        yield line(f"{100 * float(key):g}% quantile", "{}", partial(_quantile, key), quantile)
    if any(cells := list(map(_partial_rows, column.all_groups))):
        yield Line("rows behind ~", cells, True)


def _partial_rows(group: Group) -> str:
    behind = (group.partial or group).figure_rows or {}
    wholes = {"mean": [group.mean], "sd": [group.sd], "quantiles": [group.q1, group.median, group.q3]}
    wholes["quantiles"] += (group.quantiles or {}).values()
    counts = sorted({rows for name, rows in behind.items() if rows and not all(map(is_told, wholes[name]))})
    return " to ".join(f"{rows:,}" for rows in dict.fromkeys(counts[:1] + counts[-1:]))


def _quantile(key: str, group: Group) -> list[float | None]:
    return [(group.quantiles or {})[key]]


def _figure(write: Callable[[float], str], whole: float | None, told: float | None) -> str:
    if whole is not None and is_told(whole):
        return write(whole)
    return f"~{write(told)}" if told is not None and is_told(told) else WITHHELD


def _short(value: float, digits: int = 15) -> str:
    """Years get no comma."""
    value = float(f"{value:.{digits}g}")
    return f"{value:{',' * (abs(value) >= 10_000)}.15g}" if abs(value) < 1e12 else repr(value).removesuffix(".0")


def _decimals(column: DescribedColumn) -> int | None:
    """Return the decimals that show the column's spread to three digits."""
    spread = (column.all_groups[0].partial or column.all_groups[0]).sd
    return 2 - floor(log10(spread)) if spread and is_told(spread) else None


def _writer(column: DescribedColumn) -> Callable[[float], str]:
    decimals = _decimals(column)
    if decimals is None:
        return partial(_short, digits=6)
    if not -9 <= decimals <= 6:
        return lambda value: f"{value:.{min(15, max(2, _magnitude(value) + decimals))}e}"
    return lambda value: f"{value:z{',' * (abs(value) >= 10_000)}.{max(0, decimals)}f}"


def _quantile_writer(column: DescribedColumn) -> Callable[[float], str]:
    """A quantile may be an edge of the grid, with many digits or next to 0."""
    decimals = _decimals(column)
    if decimals is None:
        return partial(_short, digits=6)
    return lambda value: _short(round(value, decimals + 9) + 0.0, min(15, max(4, _magnitude(value) + decimals + 1)))


def _magnitude(value: float) -> int:
    return floor(log10(abs(value) or 1e-300))


def records(result: Described) -> Iterator[dict[str, Any]]:
    """Yield one record for each number in each group, and for each level of a factor. What is withheld is None."""
    columns = result.printed()["columns"]
    keys = dict.fromkeys(key for column in columns for group in column["groups"] for key in group.get("quantiles", ()))
    for own, column in zip(result.columns, columns, strict=True):
        groups = [column["overall"], *column["groups"]] if "overall" in column else column["groups"]
        for told, group in zip(own.all_groups, groups, strict=True):
            counts, shares = dict(group.get("levels") or {None: None}), dict(group.get("shares", {}))
            if own.joined is not None:
                counts[own.joined_name], shares[own.joined_name] = told.joined, joined_share(own, told)
            for level, count in counts.items():
                weighted = {"weight": group.get("weight"), "share": shares.get(level)}
                weighted |= {"unweighted_smd": column.get("unweighted", {}).get("smd")}
                yield {
                    **{"column": column["name"], "kind": column["kind"], "group": group["name"], "level": level},
                    **{"rows": group["rows"], "missing": group["missing"], "count": count},
                    **{name: group.get(name) for name in _FIGURES},
                    **{f"quantile_{key}": group.get("quantiles", {}).get(key) for key in keys},
                    **{name: column[name] for name in ("smd", "p_value", "test") if name in column},
                    **(weighted if result.weights else {}),
                }
