"""What a fit says of its imputations. docs/missing.md explains each field."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MissingValues:
    """A count is None if it is that of too few people."""

    name: str
    incomplete_rows: int | None
    columns: dict[str, int | None]


@dataclass(frozen=True)
class Imputation:
    sets: int
    sites: tuple[MissingValues, ...]

    def imputed_columns(self) -> list[str]:
        return [name for name in self.sites[0].columns if any(site.columns[name] != 0 for site in self.sites)]

    def rows(self) -> list[list[str]]:
        """Return a table with a row for each column that some party lacked."""
        counts = {name: [site.columns[name] for site in self.sites] for name in self.imputed_columns()}
        rows = [*counts.items(), ("Any of them", [site.incomplete_rows for site in self.sites])]
        return [["Imputed column", "Rows"], *([name, _total(own)] for name, own in rows)]


def _total(counts: list[int | None]) -> str:
    known = sum(filter(None, counts))
    return f"{known:,}" if None not in counts else f"over {known:,}" if known else "few"
