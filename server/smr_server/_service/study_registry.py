"""The studies that analysts have proposed, and what each site last said of them."""

from collections.abc import Iterable

from smr_common.errors import SmrError
from smr_common.limits import LIMITS
from smr_common.runtime.database import Database
from smr_common.study.proposal import Decision, Standing, Study, open_study


class StudyRegistry:
    def __init__(self, database: Database) -> None:
        self._database = database

    def propose(self, study: Study) -> Study | None:
        """Make it the study of its name, and return any other that it replaces."""
        name, database = study.plan.name, self._database
        with database.transaction():
            earlier = self._current("name", name)
            if earlier and study.proposer != earlier.proposer and study.proposer not in earlier.plan.analysts:
                raise SmrError("name", f"{earlier.proposer} has a study named {name}. Give the plan another `name`.")
            if earlier and earlier.id == study.id:
                return None
            if not earlier and database.one("SELECT count(*) FROM studies WHERE is_current")[0] >= LIMITS.studies:
                raise SmrError(
                    "limit", f"There are {LIMITS.studies:,} studies already. Reuse the name of one of yours."
                )
            database.query("UPDATE studies SET is_current = 0 WHERE name = ?", name)
            row = study.id, name, study.envelope.SerializeToString()
            database.query("INSERT OR REPLACE INTO studies VALUES (?, ?, ?, 1)", *row)
            for site, key in study.keys.items():
                row_of_site = study.id, site, key, Decision.WAITING
                database.query("INSERT OR REPLACE INTO study_sites VALUES (?, ?, ?, ?, '', x'')", *row_of_site)
        return earlier

    def named(self, name: str) -> Study:
        if study := self._current("name", name):
            return study
        names = [each for (each,) in self._database.query("SELECT name FROM studies WHERE is_current LIMIT 20")]
        others = f" The studies are: {', '.join(names)}." * bool(names)
        raise SmrError("study", f"No study is named {name[:60]!r}. Run `smr-server study propose PLAN.yaml`.{others}")

    def with_id(self, study: str) -> Study:
        if found := self._current("id", study):
            return found
        raise SmrError("study", "The job's study was never proposed, or has been replaced. Run the study again.")

    def _current(self, column: str, value: str) -> Study | None:
        row = self._database.one(f"SELECT envelope FROM studies WHERE is_current AND {column} = ?", value)
        return open_study(row[0]) if row else None

    def proposed_to(self, site: str, key: bytes) -> list[str]:
        sql = "SELECT id FROM studies JOIN study_sites ON study = id WHERE is_current AND site = ? AND key = ?"
        return [study for (study,) in self._database.query(sql, site, key)]

    def sites(self) -> list[str]:
        """Return those that have ever had a study."""
        return [site for (site,) in self._database.query("SELECT DISTINCT site FROM study_sites")]

    def standings(self, study: str) -> dict[str, Standing]:
        rows = self._database.query("SELECT site, decision, why, edition FROM study_sites WHERE study = ?", study)
        return {site: Standing(study, Decision(decision), why, edition) for site, decision, why, edition in rows}

    def report(self, site: str, key: bytes, standings: Iterable[Standing]) -> None:
        sql = "UPDATE study_sites SET decision = ?, why = ?, edition = ? WHERE study = ? AND site = ? AND key = ?"
        with self._database.transaction():
            for each in standings:
                self._database.query(sql, each.decision, each.why, each.edition, each.study, site, key)
