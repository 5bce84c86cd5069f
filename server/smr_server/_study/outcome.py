"""How each analysis of a study ended, as text and as JSON."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from smr_common.errors import SmrError
from smr_common.runtime.display import printable, printable_lines, table
from smr_server._results.result import Result

_DUMMY = "DUMMY ROWS: these figures describe nobody."


@dataclass(frozen=True)
class Approval:
    site: str
    hold: str
    cause: str


@dataclass(frozen=True)
class AnalysisOutcome:
    state: Literal["done", "refused", "failed"]
    result: Result | None = None
    error: SmrError | None = None
    warnings: tuple[str, ...] = ()  # Beside the result's own.
    approved: tuple[Approval, ...] = ()

    def printed(self) -> dict[str, Any]:
        return {
            "state": self.state,
            "result": self.result and self.result.printed(),
            "error": self.error and {"code": self.error.code, "message": self.error.message},
            "warnings": list(self.warnings),
            "approved": [*map(asdict, self.approved)],
        }

    def text(self) -> str:
        lines = [self.result.text() if self.result else f"{self.state.capitalize()}: {self.error}"]
        lines += [f"Warning: {each}" for each in (*self.warnings, *(self.result.cautions() if self.result else ()))]
        for hold, cause in dict.fromkeys((each.hold, each.cause) for each in self.approved):
            sites = ", ".join(each.site for each in self.approved if each.hold == hold)
            lines.append(f"Approved at {sites} [{hold}]. It waited because {cause}.")
        return printable_lines("\n".join(lines))


class StudyResult:
    """What `simulate_study` found. `states` has each analysis's: done, refused or failed."""

    def __init__(self, name: str, title: str, code: str, dummy: bool, outcomes: dict[str, AnalysisOutcome]) -> None:
        self._title, self._outcomes = title, outcomes
        self.name, self.code, self.dummy = name, code, dummy
        self.states: dict[str, str] = {name: outcome.state for name, outcome in outcomes.items()}
        self.done: bool = all(state == "done" for state in self.states.values())

    def __repr__(self) -> str:
        return self.summary()

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        analyses = {name: outcome.printed() for name, outcome in self._outcomes.items()}
        return {"name": self.name, "code": self.code, "dummy": self.dummy, "analyses": analyses}

    def summary(self) -> str:
        """Return what the command prints."""
        title = f": {printable(self._title)}" * bool(self._title)
        parts = [f"Study {self.name}{title}\nCode {self.code}", *[_DUMMY] * self.dummy]
        for name, outcome in self._outcomes.items():
            parts.append(f"== {name}{' (dummy rows)' * self.dummy} ==\n{outcome.text()}")
        rows = [
            (name, outcome.state, ", ".join(dict.fromkeys(each.hold for each in outcome.approved)))
            for name, outcome in self._outcomes.items()
        ]
        parts.append(table([("Analysis", "State", "Approved by the simulated operators"), *rows]))
        return "\n\n".join([*parts, *[_DUMMY] * self.dummy])
