"""Read the site's data before a job needs them, and take a new snapshot of its database when one is due."""

import time
from contextlib import suppress
from typing import NoReturn

from smr_client.cache.database_snapshots import DatabaseSnapshot
from smr_client.database.query import Query
from smr_client.work.tables import Dataset
from smr_common.errors import SmrError
from smr_common.runtime.logs import log

_POLL_SECONDS = 1.0
_RETRY_SECONDS = 900.0


class Refresher:
    def __init__(self, dataset: Dataset, cell_by_cell: bool) -> None:
        self._dataset, self._cell_by_cell = dataset, cell_by_cell
        self._store = dataset.cache.database
        self._current: DatabaseSnapshot | None = None
        self._digests: set[str] = set()
        self._not_before = 0.0

    def run(self) -> NoReturn:
        self._read_ahead()
        while True:
            with suppress(SmrError, OSError):  # Such as a fault in dataset.yaml, which the next job will hear of.
                if query := Query.of(self._dataset.data):
                    self._refresh_if_due(query)
                    self._follow(query)
            time.sleep(_POLL_SECONDS)

    def _read_ahead(self) -> None:
        """So that the first job need not wait, and the operator hears of a fault at once."""
        try:
            files = self._dataset.snapshot(cell_by_cell=self._cell_by_cell).folder.files
            self._digests = self._digests or {file.digest for file in files}
            log("files-read", files=len(files))
        except (SmrError, OSError) as error:
            log("files-unread", "warning", detail=str(error))

    def _refresh_if_due(self, query: Query) -> None:
        interval, current = query.settings.refresh, self._store.current(query)
        if not interval or time.monotonic() < self._not_before:
            return
        if not current or not 0 <= time.time() - current.taken < interval:
            try:
                self._store.refresh(query)
            except Exception as error:  # Whatever it is, later refreshes must still be tried.
                log("refresh-failed", "warning", detail=str(error), next="smr-client doctor --data DIR")
                self._not_before = time.monotonic() + min(interval, _RETRY_SECONDS)

    def _follow(self, query: Query) -> None:
        """Whoever took a snapshot, log it and parse it. That also drops the parsed copies that no job needs."""
        if not (current := self._store.current(query)):
            return
        if current != self._current:
            self._current = current
            log("snapshot", rows=current.rows, taken=current.taken, digest=current.digest[:16])
        if (digests := {snapshot.digest for snapshot in self._store.kept()}) != self._digests:
            self._digests = digests
            self._read_ahead()
