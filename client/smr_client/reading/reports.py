"""How a file was read. Reports are kept in the cache and shown to the operator; they never leave the site."""

from pydantic import BaseModel

from smr_common.formula.columns import Kind
from smr_common.refusals import Code, Refusal


class Problem(BaseModel):
    code: Code
    detail: str

    def refusal(self, column: str = "") -> Refusal:
        return Refusal(self.code, column, self.detail)


class ColumnReport(BaseModel):
    name: str  # The study's name for it.
    kind: Kind
    missing: int = 0
    missing_words: tuple[str, ...] = ()
    decimal: str = "."
    date_form: str = "dmy"
    labels: dict[str, int] = {}  # Text's levels, or the first of them, each with its first row.
    order: tuple[str, ...] = ()  # The levels in the order that the file declares, if it does.
    unit: str = ""  # A per cent or currency sign on the numbers.
    single_precision: bool = False  # The file has 32-bit floats, which are read as the decimals that they stand for.
    all_digits: bool = False  # Text only because of leading zeros.
    problem: Problem | None = None


class FileReport(BaseModel):
    name: str
    format: str = ""
    rows: int = 0
    columns: list[ColumnReport] = []  # In the order of the batches' columns.
    warnings: list[str] = []
    problem: Problem | None = None
