"""Entries of dataset.yaml that match nothing, which are most often slips of the pen."""

from collections.abc import Iterator, Sequence

from smr_client.reading.dataset_file import FILE_NAME, DatasetSettings, is_named_by
from smr_client.reading.reports import FileReport
from smr_common.formula.columns import column_key


def idle_settings(settings: DatasetSettings, reports: Sequence[FileReport]) -> Iterator[str]:
    columns = [column for report in reports for column in report.columns]
    headers = {column_key(column.header) for column in columns}
    for name, own in settings.columns.items():
        found = [column for column in columns if column.name == name]
        for header in own.headers:
            if column_key(header) not in headers:
                yield f"{FILE_NAME}: `from: {header}` of `{name}` matches no header"
        if not found and not own.headers:
            yield f"{FILE_NAME}: `{name}` under `columns` matches no header"
        used = {code for column in found for code in column.used_codes}
        if found and (idle := [code for code in own.codes if code not in used]):
            yield f"{FILE_NAME}: under `codes` of `{name}`, no cell has {', '.join(map(repr, idle))}"
    for pattern in settings.files:
        if not any(is_named_by(report.name, pattern) for report in reports):
            yield f"{FILE_NAME}: {pattern!r} under `files` matches no file"
