"""A site's data as one job sees them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from smr_client.cache.cell_pieces import cell_pieces
from smr_client.cache.store import Cache, Snapshot
from smr_client.design.pieces import Piece
from smr_client.design.shards import ShardStore
from smr_client.design.single_rows import Loadable
from smr_client.executors import Executor
from smr_client.reading.folder import Folder
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import labels_of
from smr_common.formula.signatures import columns_of
from smr_common.formula.tree import Expr
from smr_common.formula.usage import is_only_ordered
from smr_common.refusals import Code, Refusal


class Table(Protocol):
    @property
    def executor(self) -> Executor: ...

    @property
    def has_units(self) -> bool:
        """Whether the rows name their people, so that the rules must count people."""

    def names(self) -> list[str]: ...

    def kind(self, column: str) -> ColumnKind: ...

    def is_yes_no(self, column: str) -> bool: ...

    def keeps_case(self, column: str) -> bool:
        """Whether the operator has said that levels which look alike are different."""

    def order(self, column: str) -> tuple[str, ...]:
        """Return the levels whose order the files declare, in that order."""

    def declared(self, column: str) -> tuple[ColumnKind, tuple[str, ...]]:
        """Return the kind and the levels that dataset.yaml gives. No row has a say in them."""

    def pieces(self, columns: Sequence[str]) -> Sequence[Piece]: ...

    def require_real_dates(self, uses: Sequence[Expr]) -> None:
        """Refuse a column in which a date may stand for none, unless these expressions are right either way."""

    def cells(self, kinds: Mapping[str, ColumnKind], uses: Sequence[Expr]) -> Sequence[Loadable]:
        """Return the pieces with each cell read by itself, as the kind that is asked for."""

    def shard_store(self, size: int) -> ShardStore:
        """Return an empty store for `size` bytes, in place of any that the job had."""


@dataclass(frozen=True)
class Dataset:
    """Where a site's data are, and where its work happens."""

    data: Path
    cache: Cache
    executor: Executor

    def folder(self) -> Folder:
        return self.cache.list_folder(self.data)

    def snapshot(
        self, versions: dict[str, str] | None = None, *, cell_by_cell: bool = False, job: str | None = None
    ) -> Snapshot:
        """Return the folder as it is now, which must be as `versions` has it if they are given."""
        snapshot = self.cache.snapshot(self.data, cell_by_cell, job)
        if versions is not None and versions != snapshot.versions:
            changed = sorted({name for name, _ in versions.items() ^ snapshot.versions.items()})
            raise Refusal(Code.DATA_CHANGED, detail=f"Changed since the job began: {', '.join(changed[:10])}.")
        return snapshot


@dataclass(frozen=True)
class FolderTable:
    dataset: Dataset
    snapshot: Snapshot
    job: str

    @property
    def executor(self) -> Executor:
        return self.dataset.executor

    @property
    def has_units(self) -> bool:
        return self.snapshot.unit is not None

    def names(self) -> list[str]:
        return self.snapshot.catalogue.names()

    def kind(self, column: str) -> ColumnKind:
        kind = self.snapshot.catalogue.kind(column)
        return self.declared(column)[0] if kind is ColumnKind.UNDECLARED else kind

    def is_yes_no(self, column: str) -> bool:
        return self.snapshot.catalogue.column(column).is_yes_no

    def keeps_case(self, column: str) -> bool:
        return self.snapshot.folder.settings.for_header(column)[1].case == "keep"

    def order(self, column: str) -> tuple[str, ...]:
        return self.snapshot.catalogue.column(column).order

    def pieces(self, columns: Sequence[str]) -> Sequence[Piece]:
        return self.snapshot.pieces(columns)

    def declared(self, column: str) -> tuple[ColumnKind, tuple[str, ...]]:
        settings = self.snapshot.folder.settings.for_header(column)[1]
        kind = ColumnKind(settings.kind or (ColumnKind.TEXT if settings.levels else ColumnKind.UNDECLARED))
        return kind, tuple(dict.fromkeys(labels_of(settings.levels)))

    def require_real_dates(self, uses: Sequence[Expr]) -> None:
        for name in dict.fromkeys(name for expr in uses for name in columns_of(expr)):
            for report in (
                self.snapshot.catalogue.column(name).placeholders if self.kind(name) is ColumnKind.DATE else ()
            ):
                if report.placeholder and not (report.only_open_ends and all(is_only_ordered(name, e) for e in uses)):
                    raise report.placeholder.refusal(name)

    def cells(self, kinds: Mapping[str, ColumnKind], uses: Sequence[Expr]) -> Sequence[Loadable]:
        return cell_pieces(self.snapshot, kinds, uses)

    def shard_store(self, size: int) -> ShardStore:
        return self.dataset.cache.shard_store(self.job, size)
