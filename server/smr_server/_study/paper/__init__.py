"""A study's paper: its report, and its tables as CSV and in one Word file.

`contents.py` says what the paper holds, and `page.py` and `word.py` only lay that out. `study verify` makes every file
again and compares the bytes. So nothing here may depend on the clock, the order of a set, or NumPy's last digits.
"""

from smr_server._study.outcome import StudyRecord

REPORT, WORD_FILE = "report.html", "tables.docx"


def paper_files(record: StudyRecord) -> dict[str, bytes]:
    """Return each file by its path in the output folder. The same record always gives the same bytes."""
    from smr_server._study.paper.contents import paper_of
    from smr_server._study.paper.page import page_html
    from smr_server._study.paper.spreadsheets import csv_files
    from smr_server._study.paper.word import word_file

    paper = paper_of(record)
    return {REPORT: page_html(paper).encode(), WORD_FILE: word_file(paper), **csv_files(record)}
