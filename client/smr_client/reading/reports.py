"""How a file was read. Reports are kept in the cache and shown to the operator; they never leave the site."""

from pydantic import BaseModel

from smr_client.reading.scaling import Scaling
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import text_label, verbatim_label
from smr_common.refusals import Code, Refusal


class Problem(BaseModel):
    code: Code
    detail: str

    def refusal(self, column: str = "") -> Refusal:
        return Refusal(self.code, column, self.detail)


class ColumnReport(BaseModel):
    name: str  # The study's name for it.
    kind: ColumnKind
    header: str = ""  # The file's name for it.
    missing: int = 0
    is_constant: bool = False
    used_codes: list[str] = []  # The keys of `codes` in dataset.yaml that some cell has.
    missing_words: tuple[str, ...] = ()
    decimal: str = "."
    date_form: str = "dmy"
    labels: dict[str, int] = {}  # Text's levels, or the first of them, each with its first row.
    order: tuple[str, ...] = ()  # The levels in the order that the file declares, if it does.
    unit: str = ""  # A per cent or currency sign on the numbers.
    single_precision: bool = False  # The file has 32-bit floats, which are read as the decimals that they stand for.
    all_digits: bool = False  # Text that has only numerals.
    verbatim: bool = False  # Text in which 345.10 is not 345.1.
    is_strict: bool = False  # Set for a job with noise, on a database's text, in which NA is a word.
    numerals: bool = False  # Text that would pass for numbers, and serves as those where numbers are wanted.
    only_typed: bool = False  # Such text, which is text only because the file's type says so.
    durations: bool = False  # Its cells are written as clocks or spans of time.
    codes: dict[str, float] = {}  # The number behind each value label.
    scaling: Scaling | None = None  # What a job's values are made with. The batches hold the file's own.
    placeholder: Problem | None = None  # A date that may stand for none.
    only_open_ends: bool = False  # Every such date is far in the future.
    problem: Problem | None = None

    def label(self, text: str) -> str:
        return verbatim_label(text) if self.verbatim else text_label(text)


class FileReport(BaseModel):
    name: str
    format: str = ""
    rows: int = 0
    columns: list[ColumnReport] = []  # In the order of the batches' columns.
    warnings: list[str] = []
    problem: Problem | None = None
