"""Read one file of any format into raw batches and a report."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePosixPath
from typing import Generic, TypeVar
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from smr_client.executors import map_in_threads
from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.evidence import FormatClues, gather
from smr_client.reading.folder import DataFile
from smr_client.reading.formats import as_refusal, open_source
from smr_client.reading.raw_columns import level_labels, raw_column, widened
from smr_client.reading.reports import ColumnReport, FileReport, Problem
from smr_client.reading.source import BATCH_ROWS, Source
from smr_client.reading.summaries import Summaries, find_summaries
from smr_client.reading.verdicts import SeenColumn, decide
from smr_common.formula.columns import ColumnKind, matching_columns
from smr_common.formula.labels import is_number_label, verbatim_label
from smr_common.refusals import Code, Refusal

Kept = TypeVar("Kept")


@dataclass(frozen=True)
class _Digest(Generic[Kept]):
    """What one batch came to."""

    rows: int
    evidence: list[FormatClues]
    kept: list[Kept]
    summaries: Summaries
    nameless: list[int]  # The places of columns that have values but no name.


def read_file(
    file: DataFile, keep: Callable[[pa.RecordBatch], Kept], progress: Callable[[float], object] = lambda share: None
) -> tuple[FileReport, list[Kept]]:
    """Pass each raw batch to `keep`, from several threads, and return the report with its results in order.

    A fault in the file goes into the report. A refusal from `keep`, or a file that changes, is raised.
    """
    try:
        result = _read(file, keep, progress)
    except Refusal as refusal:
        if refusal.reason is Code.DISK_FULL:
            raise
        result = FileReport(name=file.name, problem=Problem(code=refusal.reason, detail=refusal.detail)), []
    file.require_unchanged()
    return result


def locate(file: DataFile, row: int) -> str:
    """Return where a row is, in the words of the file's format."""
    with as_refusal(file):
        source = open_source(file)
        passed: list[int] = []
        seen = 0
        for parse in source.batches if _drops_summaries(file, source) else ():
            table = parse()
            passed += (find_summaries(table).rows + seen).tolist()
            seen += len(table)
            if seen - len(passed) > row:
                break
        return f"{file.name}, {_locate_among(source.locate, passed, row)}"


def _locate_among(locate_in_source: Callable[[int], str], passed: list[int], row: int) -> str:
    """`row` does not count the source's rows that were passed over."""
    for other in passed:
        row += other <= row
    return locate_in_source(row)


def _drops_summaries(file: DataFile, source: Source) -> bool:
    drops = file.settings.summary_rows == "drop" and not (file.every_row or file.cell_by_cell)
    return source.may_have_summaries and drops


def _read(
    file: DataFile, keep: Callable[[pa.RecordBatch], Kept], progress: Callable[[float], object]
) -> tuple[FileReport, list[Kept]]:
    with as_refusal(file):
        source = open_source(file)
        constants = _hive_columns(file, source)
        columns = _columns(file, source, [*source.headers, *constants])
        rows, kept = 0, []
        passed: list[int] = []
        work = partial(_digest, file, source, columns, list(constants.values()), keep)
        for digest in map_in_threads(work, source.batches):
            for column, found in zip(columns.values(), digest.evidence, strict=True):
                column.evidence.add(found, rows)
            passed += (digest.summaries.rows + rows + len(passed)).tolist()
            source.warnings += _warnings(digest)
            rows += digest.rows
            kept += digest.kept
            progress(rows / source.total_rows if source.total_rows else source.share_read())
        if passed:
            source.warnings.append(
                f"passed over {len(passed):,} row(s) of totals or other summaries, the first at "
                f"{source.locate(passed[0])}; `summary_rows: keep` in dataset.yaml keeps them"
            )
        ordered = [
            replace(column, orders=[level_labels(order, column.settings) for order in source.orders.get(place, ())])
            for place, column in columns.items()
            if not file.cell_by_cell
        ]
        reports = decide(file, replace(source, locate=partial(_locate_among, source.locate, passed)), ordered)
        if file.cell_by_cell:
            reports = [
                ColumnReport(
                    name=c.name,
                    kind=ColumnKind.UNDECLARED,
                    codes=c.codes,
                    scaling=c.settings.scaling,
                    is_strict=c.is_strict,
                )
                for c in columns.values()
            ]
    warnings = list(dict.fromkeys(source.warnings))
    return FileReport(name=file.name, format=source.format, rows=rows, columns=reports, warnings=warnings), kept


def _columns(file: DataFile, source: Source, headers: list[str]) -> dict[int, SeenColumn]:
    """Return the columns to read, by their place. One without a header is read only if dataset.yaml names it."""
    columns = {}
    for place, header in enumerate(headers):
        name, settings = file.settings.for_header(header or _by_place(place))
        if settings.kind == "date" and not settings.origin:
            settings = settings.model_copy(update={"origin": source.origin})
        if header or name in file.settings.columns:
            codes = _recoded(source.codes.get(place, {}), settings)
            column = SeenColumn(name, settings, FormatClues(), codes=codes, header=header or _by_place(place))
            if place in source.strict_texts and settings.leaves_text:
                column = replace(column, settings=settings.for_strict_text(), is_strict=True)
            columns[place] = column
    return columns


def _recoded(codes: dict[str, float], settings: ColumnSettings) -> dict[str, float]:
    """Return the number behind each label, as dataset.yaml renames those. Labels that it joins have none."""
    if not (settings.codes or settings.case):
        return {verbatim_label(label): code for label, code in codes.items()}
    found = [(level_labels(pa.array([label]), settings), code) for label, code in codes.items()]
    renamed = {label: code for labels, code in found for label in labels}
    is_distinct = len(renamed) == sum(len(labels) for labels, _ in found)
    return renamed if is_distinct and not any(map(is_number_label, settings.codes.values())) else {}


def _by_place(place: int) -> str:
    return f"column {place + 1}"


def _warnings(digest: _Digest[Kept]) -> Iterator[str]:
    for name in map(_by_place, digest.nameless):
        remedy = f"`columns: {{NAME: {{from: {name}}}}}` in dataset.yaml names it"
        yield f"{name} has values but no header, so it is left out; {remedy}"
    for label in digest.summaries.doubtful:
        yield f"a row with {label!r} has no sums of the others, so it is read as data; remove it if it is a total"


def _hive_columns(file: DataFile, source: Source) -> dict[str, str]:
    """Folders such as `year=2020` hold a column that the files under them leave out."""
    found = {}
    for folder in PurePosixPath(file.name).parent.parts:
        name, equals, value = map(unquote, folder.partition("="))
        if name and equals and not matching_columns(name, source.headers):
            found[name] = "" if value == "__HIVE_DEFAULT_PARTITION__" else value
    return found


def _digest(
    file: DataFile,
    source: Source,
    columns: dict[int, SeenColumn],
    constants: list[str],
    keep: Callable[[pa.RecordBatch], Kept],
    parse: Callable[[], pa.Table],
) -> _Digest[Kept]:
    table = parse()
    summaries = find_summaries(table) if _drops_summaries(file, source) else Summaries()
    if len(summaries.rows):
        table = table.take(np.delete(np.arange(len(table)), summaries.rows))
    rows = len(table)
    if not rows:
        return _Digest(0, [FormatClues() for _ in columns], [], summaries, [])
    nameless = [at for at in range(table.num_columns) if at not in columns and table.column(at).null_count < rows]
    given = [*table.columns, *(pa.chunked_array([pa.repeat(value, rows)]) for value in constants)]
    arrays, evidence = [], []
    for place, column in columns.items():
        used: set[str] = set()
        raw = raw_column(given[place], column.settings, used)
        if raw is None:
            array, found = pa.nulls(rows), FormatClues(unsupported=True)
        elif file.cell_by_cell:
            array, found = widened(raw), FormatClues()
        else:
            is_typed = source.is_typed and place < table.num_columns and place not in source.untyped
            array, found = gather(raw, column.settings, given[place].type if is_typed else None)
        found.used_codes = used
        arrays.append(array)
        evidence.append(found)
    batch = pa.record_batch(arrays, names=[str(place) for place in range(len(arrays))])
    step = -(-rows // -(-rows // (2 * BATCH_ROWS)))
    kept = [keep(batch.slice(start, step)) for start in range(0, rows, step)]
    return _Digest(rows, evidence, kept, summaries, nameless)
