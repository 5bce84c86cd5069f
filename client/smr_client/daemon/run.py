"""Start the daemon, and stop it cleanly."""

import gc
import os
import signal
import threading
from contextlib import suppress
from pathlib import Path

from smr_client.cache.store import Cache
from smr_client.continuity.checkpoint import CheckedState
from smr_client.daemon.dispatch import Dispatcher
from smr_client.daemon.link import Connection
from smr_client.daemon.notifier import NotifyProgram
from smr_client.daemon.refresher import Refresher
from smr_client.dask_executor import DaskExecutor
from smr_client.disclosure.gate import Gate
from smr_client.disclosure.policy import FILE_NAME, load_policy
from smr_client.disclosure.policy_record import policy_in_force, warning_of_any
from smr_client.enrolment import ensure_joined, load_site
from smr_client.executors import LocalThreads, prepare_process
from smr_client.reading.folder import list_folder
from smr_client.work.tables import Dataset
from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.runtime.arguments import require_utf8
from smr_common.runtime.logs import log
from smr_common.runtime.processes import claim, watch_lifeline

_SHARDS_IN_MEMORY = 400 * 2**20


def run_daemon(home: Path, data: Path, cache_bytes: int, dask: str | None, invite: Path | None) -> None:
    watch_lifeline(lambda: os.kill(os.getpid(), signal.SIGTERM))
    require_utf8(home)  # Arrow opens the cache in it.
    member = ensure_joined(home, invite) if invite else load_site(home)
    as_written = load_policy(home / FILE_NAME)
    folder = list_folder(data)
    checked = CheckedState(member)  # Before the claim, whose file shows that the site has run.
    claim(home, "smr-client")
    prepare_process()
    gc.freeze()  # Otherwise each full collection walks all that was imported, and holds up a job for 0.1 s.
    state = checked.state
    if state.one("SELECT data FROM home") != (served := (ascii(str(data.resolve())),)):  # For a review to compare.
        state.query("UPDATE home SET data = ?", *served)
    policy = policy_in_force(home / FILE_NAME, state)
    executor = DaskExecutor(dask) if dask else LocalThreads()
    dataset = Dataset(
        data.resolve(), Cache(home / "cache", cache_bytes, executor, 0 if dask else _SHARDS_IN_MEMORY), executor
    )
    link = Connection(member, checked)
    dispatcher = Dispatcher(dataset, Gate(home, member, state), state, link, NotifyProgram(member.identity.name))
    log("started", site=member.identity.name, files=len(folder.files), passed_over=folder.passed_over)
    if warning := warning_of_any(state, as_written):
        log("any-expressions", "warning", detail=warning)

    def stop() -> None:
        dispatcher.close()
        with state.transaction():  # Let a release that is being recorded finish.
            log("stopped")
            os._exit(0)  # A computation may be minutes from its end, and is simply redone after a restart.

    def hear(news: pb.ListenResponse) -> None:
        with suppress(SmrError, OSError):  # A fault of the disk, which the next job will hear of.
            dataset.cache.database.forget_all_but(news.open_jobs)
        dispatcher.hear(news)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: threading.Thread(target=stop).start())
    threading.Thread(target=Refresher(dataset, bool(policy.privacy_budget)).run, daemon=True).start()
    try:
        link.listen(hear)
    finally:
        dispatcher.close()
