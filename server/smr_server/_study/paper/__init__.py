"""A study's paper: its report, and its tables as CSV and in one Word file."""

from smr_server._study.outcome import StudyRecord

REPORT, WORD_FILE = "report.html", "tables.docx"


def paper_files(record: StudyRecord) -> dict[str, bytes]:
    """Return each file by its path in the output folder. The same record always gives the same bytes."""
    return {}
