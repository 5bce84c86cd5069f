"""Why a site may refuse or hold a job: a stable code, its cause and the analyst's next step."""

import re
from enum import StrEnum

from smr_common.errors import SmrError
from smr_common.limits import LIMITS

_INSPECT = "Ask its operator to run `smr-client inspect --data DIR`"
_SETTLE = f"{_INSPECT} and settle it in dataset.yaml."
_PREVIEW = "`smr-client preview` shows its operator the file and line."
_LOG = "Ask its operator to read the site's log."
WHY_CHARACTERS = 500  # Of an operator's reason for a denial.


class Code(StrEnum):
    cause: str
    advice: str

    def __new__(cls, value: str, cause: str = "", advice: str = "") -> "Code":
        member = str.__new__(cls, value)
        member._value_ = value
        member.cause = cause
        member.advice = advice
        return member

    NO_DATA = "no-data", "its folder holds no rows of data", f"{_INSPECT}."
    UNREADABLE_FILE = "unreadable-file", "a file is damaged, or is not a table that can be read", f"{_INSPECT}."
    MISSING_READER = (
        "missing-reader",
        "it has SAS, Stata or SPSS files but no reader for them",
        "Ask its operator to install the `stats-files` extra.",
    )
    DATABASE_UNAVAILABLE = "database-unavailable", "its database could not be read", f"{_INSPECT}."
    BAD_DATASET_FILE = "bad-dataset-file", "its dataset.yaml has an error", f"{_INSPECT}."
    NO_HEADER = "no-header", "a file has no header row", _SETTLE
    RAGGED_ROW = "ragged-row", "a row has more or fewer fields than its header", f"{_INSPECT}."
    DUPLICATE_HEADER = "duplicate-header", "a file has two columns of this name", f"{_INSPECT}."
    AMBIGUOUS_TABLE = "ambiguous-table", "a file holds several tables or sheets", _SETTLE
    AMBIGUOUS_ENCODING = "ambiguous-encoding", "a file's text encoding is unclear", _SETTLE
    AMBIGUOUS_NUMBER = "ambiguous-number", "a number's decimal mark or unit is unclear", _SETTLE
    AMBIGUOUS_DATE = "ambiguous-date", "the order of day and month is unclear", _SETTLE
    PLACEHOLDER_DATE = "placeholder-date", "a date such as 9999-12-31 or 1900-01-01 seems to stand for none", _SETTLE
    AMBIGUOUS_LEVELS = "ambiguous-levels", "some levels differ only in how they are typed, or have two orders", _SETTLE
    STRAY_TEXT = "stray-text", "a column of numbers or dates holds a stray word", _SETTLE
    MIXED_KINDS = "mixed-kinds", "the column's kind differs between its files", _SETTLE
    PARTIAL_COLUMN = "partial-column", "only some of its files have the column", _SETTLE
    UNKNOWN_COLUMN = "unknown-column", "it has no such column", "`smr-server columns` lists what it has."
    WRONG_KIND = (
        "wrong-kind",
        "the column's kind does not suit its use in the model",
        "See `smr-server columns`; a date needs year(), quarter(), month() or weekday().",
    )
    LONG_LEVEL = (
        "long-level",
        "a level has over 200 characters, as free text has",
        "Leave the column out, or ask its operator to shorten the level with `codes` in dataset.yaml.",
    )
    DATE_AS_TIME = (
        "date-as-time",
        "a time is a calendar date",
        "Give the time since each person's own start, as in Surv(end - start, event). For calendar time as the "
        "scale, put each date in as.numeric().",
    )
    NEGATIVE_TIME = (
        "negative-time",
        "a time is negative, as when a follow-up ends before it starts",
        f"Keep the others with --where, or ask its operator to correct the dates. {_PREVIEW}",
    )
    RESPONSE_RANGE = (
        "response-range",
        "a response is outside the family's range",
        f"Choose another family, or filter with --where. {_PREVIEW}",
    )
    EVENT_CODES = (
        "event-codes",
        "the event is not coded as 0 and 1, as 1 and 2, or as true and false, or its labels contradict its codes",
        'Say which value is the event, as in Surv(time, status == 2) or Surv(time, status == "Dead").',
    )
    NOT_FINITE = (
        "not-finite",
        "a value is infinite or undefined, as log(0) is",
        f"Use log1p(), or filter with --where. {_PREVIEW}",
    )
    NEGATIVE_WEIGHT = "negative-weight", "a weight is negative", f"Filter with --where. {_PREVIEW}"
    DATA_CHANGED = "data-changed", "its files changed during the job", "Run the fit again."
    OUT_OF_DOMAIN = (
        "out-of-domain",
        "the coefficients give a mean outside the family's range",
        "Try the family's default link, or the log link.",
    )

    BAD_POLICY = "bad-policy", "its policy.yaml has an error", "Ask its operator to run `smr-client doctor`."
    BAD_REQUEST = (
        "bad-request",
        "the job's signature or the request did not pass its checks",
        f"Check that both ends run the same release. {_LOG}",
    )
    ANALYST_DENIED = "analyst-denied", "its policy does not list this analyst", "Ask its operator to add you."
    COLUMN_DENIED = (
        "column-denied",
        "its policy does not permit the column",
        "Leave the column out; `smr-server columns` lists the permitted ones.",
    )
    METHOD_DENIED = (
        "method-denied",
        "its policy does not permit the method",
        "Use smr-exact, or ask its operator to add the method to `methods`.",
    )
    KIND_DENIED = (
        "kind-denied",
        "its policy does not permit this kind of job",
        "Ask its operator to add it to `kinds`, or leave the site out with --sites. A formula with `.` needs the kind "
        "`columns` too, and a spline needs `describe` unless you give its `knots` and `Boundary.knots`.",
    )
    NOT_IN_STUDY = (
        "not-in-study",
        "the job is not part of a study that it has approved",
        "Put the analysis in a plan, and use `smr-server study propose` and `smr-server study run`.",
    )
    STUDY_NOT_APPROVED = (
        "study-not-approved",
        "it has no approval of the study for this analyst and for its files as they are now",
        "`smr-server study status` shows why. Ask its operator to run `smr-client study review`.",
    )
    STUDY_UNIT = (
        "study-unit",
        "the plan's `unit` can only be the site's own here, since the column is not permitted or the job has noise",
        "Ask its operator to set `unit` in dataset.yaml, or leave `unit` out of the plan.",
    )
    UNKNOWN_FIT = (
        "unknown-fit",
        "margins are given only of a fit that it answered itself, and it has no record of this one",
        "Leave the site out with --sites, or fit the model again with it.",
    )
    OPERATOR_DENIED = "operator-denied", "its operator denied the job", "Ask its operator what would pass."
    MAX_LEVELS = (
        "max-levels",
        "the factor has too many levels, as an identifier has",
        "Use it as a number, group it with cut(), or leave it out.",
    )
    MAX_ROUNDS = "max-rounds", "the job has used all the rounds it allows", "Ask for fewer rounds."
    MAX_JOBS_PER_DAY = "max-jobs-per-day", "it has reached its daily number of jobs", "Try again tomorrow."
    MIN_BLOCK_ROWS = (
        "min-block-rows",
        "it has too few usable rows to fill one block",
        "Widen the filter, drop columns with missing values, or leave the site out with --sites.",
    )
    MIN_CELL_ROWS = (
        "min-cell-rows",
        "a level or an outcome class has too few rows",
        "Merge rare levels with I(), filter them out with --where, or leave the site out with --sites.",
    )
    MAX_ROW_SHARE = (
        "max-row-share",
        "one row would dominate its sums",
        "An outlier or separation does this: transform the response, or simplify the model.",
    )
    MAX_LEVERAGE = ("max-leverage", "the model singles out a row", "Drop, coarsen or transform the term.")
    MIN_ROWS_PER_PARAMETER = (
        "min-rows-per-parameter",
        "the model has too many parameters for its rows",
        "Simplify the model, or leave the site out with --sites.",
    )
    TOO_FEW_EVENTS = (
        "too-few-events",
        "it has too few events, in all or in a group",
        "Use fewer groups, let small sites answer as a pool, or leave the site out with --sites.",
    )
    TOO_FEW_VALUES = (
        "too-few-values",
        "the column is missing in all of its rows or nearly all, so it has too little to impute from",
        "Leave the column out, drop the rows that lack it with --complete, or leave the site out with --sites.",
    )
    IMPUTED_TERM = (
        "imputed-term",
        "an imputed value leaves a term undefined, or gives it a level that no row has",
        "Let its breaks run from -Inf to Inf, or keep its columns from being imputed with --complete.",
    )
    TOO_MANY_COLUMNS = (
        "too-many-columns",
        "it has more columns than can be listed",
        "Name the columns that you need, or ask its operator to set `allowed_columns`.",
    )
    TOO_MANY_BLOCKS = (
        "too-many-blocks",
        "the partition has more cells or blocks than the protocol allows",
        "Lower --splits or --blocks, or use the tree partition.",
    )

    DISK_FULL = "disk-full", "its disk or cache is full", "Ask its operator to free space, then run it again."
    POOL_ONLY = (
        "pool-only",
        "it answers only through its pool, and the job does not take all of that",
        "Ask its operator to run `smr-client pool list`, and name the pool in --sites.",
    )
    POOL_KINDS = (
        "pool-kinds",
        "the column's kind differs between its members",
        "If it holds categories, put it in factor(); otherwise ask them to set its `kind` in dataset.yaml.",
    )
    BUDGET = (
        "budget",
        "too little of its privacy budget is left",
        "`smr-server budget` shows how much. Lower --epsilon, or leave the site out with --sites.",
    )
    BUDGET_DELTA = (
        "budget-delta",
        "too little of its privacy budget's delta is left to find the levels of a factor",
        "Declare them, as in factor(arm, levels = c('a', 'b')), which takes none. Or lower --delta.",
    )
    BUDGET_ONLY = (
        "budget-only",
        "it has a privacy budget, and answers only jobs with noise",
        "Use `fit` or `describe` with --epsilon and --bounds, or leave the site out with --sites.",
    )
    MISSING_NOISE = (
        "missing-noise",
        "it lacks OpenDP, which draws the noise",
        "Ask its operator to run `pip install opendp`.",
    )
    MISSING_BOUNDS = (
        "missing-bounds",
        "the column is a number, and has no bounds",
        "Add NAME=LOW:HIGH for it, as in --bounds age=18:100, or put it in factor().",
    )
    COLLUDERS = (
        "colluders",
        "its policy wants its pool's noise sized for more colluding members",
        "Raise --colluders to its `min_colluders`.",
    )
    TOO_MANY_COEFFICIENTS = (
        "too-many-coefficients",
        f"the model has over {LIMITS.coefficients:,} coefficients",
        "Merge levels, or leave out an interaction.",
    )
    TOO_LARGE = (
        "too-large",
        f"its reply would have over {LIMITS.message_bytes // 2**20} MiB",
        "Ask for fewer terms, blocks, columns or groups.",
    )
    WORKERS_AWAY = (
        "workers-away",
        "its Dask cluster does not answer",
        "Ask its operator to start it, then run the job again.",
    )
    INTERNAL_ERROR = "internal-error", "it met an unexpected error", _LOG


_FOR_WANT_OF_ROWS = {Code.MIN_BLOCK_ROWS, Code.MIN_CELL_ROWS, Code.MIN_ROWS_PER_PARAMETER, Code.MAX_LEVERAGE}
_ON_ROWS = _FOR_WANT_OF_ROWS | {Code.MAX_ROW_SHARE, Code.MAX_LEVELS, Code.OUT_OF_DOMAIN, Code.POOL_KINDS}


class Hold(StrEnum):
    """Why a job waits for a site's operator."""

    MANUAL = "manual"
    NEW_ANALYST = "new-analyst"
    SIMILAR_ROWS = "similar-rows"
    SUBTRACTION = "subtraction"
    SINGLES_OUT = "singles-out"
    LONE_CELLS = "lone-cells"
    WEAK_NOISE = "weak-noise"
    UNUSUAL_EXPRESSION = "unusual-expression"
    MANY_REFUSALS = "many-refusals"

    @property
    def cause(self) -> str:
        return {
            Hold.SUBTRACTION: "answers from before the pool changed could be subtracted, and leave too few rows",
            Hold.WEAK_NOISE: "with earlier jobs, this epsilon leaves too little noise to hide a row",
            Hold.UNUSUAL_EXPRESSION: "the site answers only conventional expressions by itself",
            Hold.MANY_REFUSALS: (
                "several of this analyst's recent jobs were held or refused because of the site's rows, so each job "
                "with numbers of the analyst's own now waits"
            ),
            Hold.MANUAL: "the site reviews every job",
            Hold.NEW_ANALYST: "the site has not seen this analyst's key before",
            Hold.SIMILAR_ROWS: (
                "the job's rows differ by very few from rows that could be subtracted, perhaps because the site's "
                "files have changed. If missing values are the cause, give every model of a series the same "
                "--complete a,b; if a filter is, reuse the earlier one"
            ),
            Hold.SINGLES_OUT: (
                "the job's expressions or filter single out a row, alone or with earlier jobs. Reuse earlier "
                "cut-offs, knots and filters, or choose coarser ones"
            ),
            Hold.LONE_CELLS: (
                "two of the job's terms cross in cells that hold one row, or a cut-off lies close to an earlier job's. "
                "Merge rare levels, reuse the earlier cut-off, widen narrow conditions, or leave a term out. The "
                "factors of a model in fitted() count as terms too"
            ),
        }[self]


class Refusal(SmrError):
    """A site's reason not to go on.

    `reason`, `column` (a column or term of the model), `nearest` (one of the site's column names) and `why` (what
    the operator typed for the analyst) may leave the site.
    `detail` may hold paths and values: it is for the operator's eyes and never leaves.
    """

    def __init__(self, reason: Code, column: str = "", detail: str = "", nearest: str = "", why: str = "") -> None:
        self.reason = reason
        self.column = column
        self.detail = detail
        self.nearest = nearest
        self.why = "".join(c if c.isprintable() else " " for c in why[:WHY_CHARACTERS])
        self.member = ""  # The aggregator's note of which member of a pool sent it.
        code = Code.BUDGET if reason is Code.BUDGET_DELTA else reason  # Programs know both by this one.
        super().__init__(code.value, f"{self._cause()}. {detail}".strip())
        self.args = (reason, column, detail, nearest, why)

    def _cause(self) -> str:
        where = f" `{self.column}`" if self.column else ""
        guess = f"; the nearest match is `{self.nearest}`" if self.nearest else ""
        said = f', saying "{self.why}"' if self.why else ""
        return f"[{self.reason}]{where}: {self.reason.cause}{guess}{said}"

    def _advice(self) -> str:
        dates = re.fullmatch(r"Surv\(([\w.]+), ([\w.]+), (.+)\)", self.column)
        if self.reason is Code.DATE_AS_TIME and dates:
            return self.reason.advice.replace("end - start, event", f"{dates[2]} - {dates[1]}, {dates[3]}")
        return self.reason.advice

    def for_analyst(self, party: str) -> str:
        """A rule on the rows is the whole pool's. Any other fault is one member's, whose operator can mend it."""
        if not self.member:
            pool = " Sites that answer together need only enough in all: see `smr-server pool`, or `simulate --pool`."
            return f"Site {party} refused {self._cause()}. {self._advice()}{pool * (self.reason in _FOR_WANT_OF_ROWS)}"
        if self.reason in _ON_ROWS:
            return f"Pool {party} refused {self._cause()}. {self.reason.advice.replace('the site', 'the pool')}"
        return f"Site {self.member} of the pool {party} refused {self._cause()}. {self._advice()}"
