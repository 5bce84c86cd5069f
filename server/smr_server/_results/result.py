"""What the result of any kind of job can do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

from smr_common.errors import SmrError
from smr_common.protocol.job import Task
from smr_common.runtime.documents import only_when_set, to_json
from smr_server._results.warning_codes import Caution, WarningCode

CODES_REVISION = 3


@dataclass(frozen=True, kw_only=True)
class Result(ABC):
    """Its fields, as JSON, are what the aggregator signs."""

    job: str

    @abstractmethod
    def text(self) -> str: ...

    def printed(self) -> Any:
        """Return what `--json` prints."""
        return to_json(self)

    def records(self) -> list[dict[str, Any]]:
        """Return the rows that `--csv` writes, all with the same keys."""
        raise SmrError("options", f"Job {self.job} has no table for --csv. Use --json.")

    def cautions(self) -> tuple[str, ...]:
        """Return the warnings that go beside the text."""
        return ()

    def with_warnings(self, *cautions: Caution) -> Self:
        """Put these first. A result without warnings, such as the moments before a fit, stays as it is."""
        return self

    def for_revision(self, revision: int) -> Self:
        """Leave out what an analyst of this revision does not know."""
        return self

    def with_remarks(self, task: Task) -> Self:
        """Add what the analyst's end reads from the signed job itself. It is no part of the aggregator's result."""
        return self

    def check(self, task: Task) -> None:
        """Raise `SmrError` if the result must not be taken as an answer to the task."""
        return


@dataclass(frozen=True, kw_only=True)
class WarnedResult(Result):
    warnings: tuple[str, ...] = ()
    warning_codes: tuple[str, ...] | None = only_when_set()  # One for each warning. Aggregators before 0.3.0 give none.

    def cautions(self) -> tuple[str, ...]:
        return self.warnings

    def with_warnings(self, *cautions: Caution, last: bool = False) -> Self:
        codes = self.warning_codes or (WarningCode.UNCODED,) * len(self.warnings)
        own = list(zip(codes, self.warnings, strict=False))
        pairs = [*own, *cautions] if last else [*cautions, *own]
        return replace(self, warning_codes=tuple(str(c) for c, _ in pairs), warnings=tuple(text for _, text in pairs))

    def for_revision(self, revision: int) -> Self:
        return self if revision >= CODES_REVISION else replace(self, warning_codes=None)
