"""Find files that hold the same rows, as a new full export does beside last month's."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from smr_client.cache.fingerprints import fingerprints
from smr_client.design.hashing import Hashes
from smr_client.reading.files import read_file
from smr_client.reading.folder import DataFile
from smr_client.reading.reports import FileReport
from smr_common.formula.columns import ColumnKind, column_key

_LEAST_ROWS = 5
_MOST_HOLDERS = 20  # A row in more files than this is counted for the first ones only.


def shared_rows(files: Sequence[tuple[DataFile, FileReport]]) -> Iterator[tuple[FileReport, str]]:
    """Yield a warning for the later of any two files that have over half of the smaller one's rows in common."""
    files = [(file, report) for file, report in files if report.rows >= _LEAST_ROWS]
    if len(files) < 2:
        return
    keys = set.intersection(*(_telling_columns(report) for _, report in files))
    hashes = [np.concatenate(read_file(file, partial(_hashes, report, keys))[1]) for file, report in files]
    distinct = [np.unique(own) for own in hashes]
    for (one, other), count in sorted(_pairs(distinct).items()):
        # Where rows repeat within a file, two files share many by chance. Then they must also be in the same order.
        rows = min(len(hashes[one]), len(hashes[other]))
        if any(len(distinct[at]) < 0.9 * len(hashes[at]) for at in (one, other)):
            in_step = np.count_nonzero(hashes[one][:rows] == hashes[other][:rows])
            count = int(in_step) if count >= 4 and in_step > 0.9 * rows else 0
        if 2 * count > rows:
            first, second = files[one][1], files[other][1]
            advice = "Remove the older export, or list it under `ignore` in dataset.yaml"
            yield second, f"{second.name} shares {count:,} rows with {first.name}, so they count twice. {advice}"


def _telling_columns(report: FileReport) -> set[str]:
    """A column with one value, such as the date of the export, would only hide that rows are the same."""
    return {column_key(c.name) for c in report.columns if c.kind is not ColumnKind.EMPTY and not c.is_constant}


def _hashes(report: FileReport, keys: set[str], batch: pa.RecordBatch) -> Hashes:
    places = [place for place, column in enumerate(report.columns) if column_key(column.name) in keys]
    return fingerprints(batch.select(places), [report.columns[place] for place in places])


def _pairs(distinct: Sequence[Hashes]) -> Counter[tuple[int, int]]:
    """Count the hashes that each two files both have."""
    hashes = np.concatenate(distinct)
    order = np.argsort(hashes, kind="stable")
    hashes, holders = hashes[order], np.repeat(np.arange(len(distinct)), [len(own) for own in distinct])[order]
    counts: Counter[tuple[int, int]] = Counter()
    for step in range(1, min(len(distinct), _MOST_HOLDERS)):
        same = np.flatnonzero(hashes[step:] == hashes[:-step])
        pairs, times = np.unique(holders[same] * len(distinct) + holders[same + step], return_counts=True)
        counts.update({divmod(pair, len(distinct)): n for pair, n in zip(pairs.tolist(), times.tolist(), strict=True)})
    return counts
