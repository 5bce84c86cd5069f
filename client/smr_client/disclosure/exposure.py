"""How many people the released jobs have left exposed. A row is known by its values, or by its `unit`."""

from array import array
from dataclasses import dataclass

from smr_common.runtime.database import Database


@dataclass(frozen=True)
class Exposure:
    """People whom released jobs have left alone in a cell, or singled out with the operator's approval."""

    people: int
    by_analyst: dict[str, int]
    uncounted_jobs: int  # Released before the site counted.

    def text(self) -> str:
        analysts = ", ".join(f"{people} by {analyst}'s jobs" for analyst, people in self.by_analyst.items())
        text = f"Exposure: released jobs have left {self.people} row(s) alone in some cell"
        text += f": {analysts}." if analysts else "."
        return text + f" {self.uncounted_jobs} earlier job(s) were not counted." * bool(self.uncounted_jobs)


def exposure(state: Database) -> Exposure:
    found: dict[str, set[int]] = {}
    for analyst, people in state.query("SELECT analyst, exposed FROM expressions WHERE length(exposed) ORDER BY 1"):
        found.setdefault(analyst, set()).update(array("Q", people))
    (uncounted,) = state.one("SELECT count(*) FROM expressions WHERE released AND exposed IS NULL")
    return Exposure(len(set().union(*found.values())), {name: len(own) for name, own in found.items()}, uncounted)
