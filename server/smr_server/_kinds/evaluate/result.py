"""How well a model predicts. docs/evaluate.md explains each field. What is unknown is None, or NaN."""

from dataclasses import astuple, dataclass
from typing import Any

from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.runtime.display import printable, table
from smr_common.runtime.documents import only_when_set, to_json
from smr_server._kinds.kind import Page, Rounds, job_kind
from smr_server._results.numbers import number
from smr_server._results.result import WarnedResult

OVERALL = "Overall"
_MEASURES = {"auc": "AUC", "auc_std_error": "Std. error", "brier": "Brier", "gini": "Gini", "ks": "KS", "rmse": "RMSE"}
_MEASURES |= {"concordance": "Concordance", "concordance_std_error": "Std. error"}


@dataclass(frozen=True)
class Bin:
    rows: int
    fitted: float
    observed: float
    residual: float
    std_error: float | None


@dataclass(frozen=True)
class Threshold:
    """What comes of taking each row with at least this fitted value for an event."""

    fitted: float
    sensitivity: float
    specificity: float
    positive_predictive_value: float
    negative_predictive_value: float


@dataclass(frozen=True, kw_only=True)
class Performance:
    """A binary model has the AUC and the Brier score, a Cox model only the concordance, and any other the RMSE."""

    name: str
    rows: int
    rows_dropped: int
    rows_filtered: int | None = only_when_set()  # Of a site or a pool.
    fitted: float
    observed: float
    residual: float
    auc: float | None = only_when_set()
    auc_std_error: float | None = only_when_set()
    brier: float | None = only_when_set()
    gini: float | None = only_when_set()
    ks: float | None = only_when_set()
    rmse: float | None = only_when_set()
    concordance: float | None = only_when_set()
    concordance_std_error: float | None = only_when_set()
    external: bool
    members: tuple[str, ...] | None = only_when_set()
    bins: tuple[Bin, ...]
    roc: tuple[tuple[float, ...], ...] | None = only_when_set()
    thresholds: tuple[Threshold, ...] | None = only_when_set()


@dataclass(frozen=True, kw_only=True)
class Evaluated(Performance, WarnedResult):
    fit: str
    formula: str
    family: str
    link: str
    weights: str | None
    where: str | None
    sites: tuple[Performance, ...]

    @property
    def is_binary(self) -> bool:
        return self.brier is not None

    def model_lines(self) -> list[str]:
        options = {"Weights": self.weights, "Where": self.where}
        return [
            f"The fit of job {self.fit}. Family: {self.family}, link: {self.link}",
            *(f"{name}: {value}" for name, value in options.items() if value),
        ]

    @property
    def measures(self) -> dict[str, str]:
        """Those that it has, with their titles."""
        return {name: title for name, title in _MEASURES.items() if getattr(self, name) is not None}

    def party_rows(self) -> list[list[str]]:
        rows = [["Site", "Rows", *["Observed", "Fitted", "Residual"] * bool(self.bins), *self.measures.values()]]
        for party in (self, *self.sites):
            name = party.name + f" (a pool of {len(party.members or ())})" * bool(party.members)
            means = (party.observed, party.fitted, _shown(party)) if self.bins else ()
            cells = (number(value, 4) for value in (*means, *(getattr(party, key) for key in self.measures)))
            rows.append([name + " (external)" * party.external, f"{party.rows:,}", *cells])
        return rows

    def threshold_rows(self) -> list[list[str]]:
        rows = [[number(own.fitted, 4), *(number(v, 3) for v in astuple(own)[1:])] for own in self.thresholds or ()]
        return [["Event from", "Sensitivity", "Specificity", "PPV", "NPV"], *rows]

    def bin_rows(self) -> list[list[str]]:
        return [["Bin", "Rows", "Fitted", "Observed", "Residual", "Std. error"]] + [
            [
                str(place),
                f"{own.rows:,}",
                *(number(v, 4) for v in (own.fitted, own.observed, _shown(own), own.std_error)),
            ]
            for place, own in enumerate(self.bins, 1)
        ]

    def closing_line(self) -> str:
        sites = sum(len(party.members) if party.members else 1 for party in self.sites)
        return f"{self.rows:,} rows at {sites} site(s). Job {self.job}."

    def text(self) -> str:
        head = "\n".join(map(printable, [self.formula, *self.model_lines()]))
        every = self.party_rows(), self.bin_rows(), self.threshold_rows()
        tables = (table(rows, "<" + ">" * 10) for rows in every if len(rows) > 1)
        return "\n\n".join([head, *tables, self.closing_line()])

    def records(self) -> list[dict[str, Any]]:
        """One for each party as a whole, whose `bin` is None, and one for each of its bins."""
        keys = ("rows", "fitted", "observed", "residual", "std_error", *self.measures)
        return [
            {"site": party.name, "external": party.external, "bin": place or None}
            | {key: to_json(getattr(own, key, None)) for key in keys}
            for party in (self, *self.sites)
            for place, own in enumerate((party, *party.bins))
        ]


def _shown(own: Performance | Bin) -> float:
    """A fit's own mean residual is often 0 but for its last step."""
    return 0.0 if abs(own.residual) < 1e-7 * abs(own.fitted) else own.residual


def _rounds() -> "Rounds[EvaluateModel, Evaluated]":
    from smr_server._kinds.evaluate.rounds import run

    return run


def _report() -> "Page[EvaluateModel, Evaluated]":
    from smr_server._kinds.evaluate.report import report_html

    return report_html


KIND = job_kind(EvaluateModel, Evaluated, _rounds, _report)
