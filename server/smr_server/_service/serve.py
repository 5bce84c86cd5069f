"""Run the aggregator until it is told to stop."""

import asyncio
import os
import shutil
import signal
import time
from pathlib import Path

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from smr_common.errors import SmrError
from smr_common.identity.tls_keys import new_tls_key, public_tls_key
from smr_common.identity.transport import COMMON_OPTIONS
from smr_common.runtime.logs import log
from smr_common.runtime.processes import LIFELINE, claim, watch_lifeline
from smr_server._service.administration import refresh_local_analyst
from smr_server._service.authority import Authority, read_certificate
from smr_server._service.config import Config, load_config
from smr_server._service.coordinator import Coordinator
from smr_server._service.job_store import JobStore
from smr_server._service.metrics import serve_metrics
from smr_server._service.registry import Registry
from smr_server._service.rpc import add_services
from smr_server._service.schema import open_database

_OPTIONS: list[tuple[str, int | str]] = [
    *COMMON_OPTIONS,
    ("grpc.so_reuseport", 0),  # Otherwise two aggregators would share a port without a word.
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    ("grpc.max_concurrent_streams", 16),
]


class _Certificate:
    """The server's own TLS key and certificate. They live in memory, and are made anew when due."""

    def __init__(self, home: Path, config: Config, authority: Authority) -> None:
        self._home, self._config, self._authority = home, config, authority
        self._renew()

    def _renew(self) -> None:
        key = new_tls_key()
        pem = self._authority.issue(
            "aggregator", public_tls_key(key), self._config.certificate_days, self._config.hosts
        )
        self._due = read_certificate(pem.encode())[1]
        self.current = grpc.ssl_server_certificate_configuration(
            [(key, pem.encode())], self._authority.certificate.encode()
        )
        try:
            refresh_local_analyst(self._home, self._config, self._authority)
        except SmrError as error:
            log("storage-failed", "error", detail=error.message)

    async def keep_fresh(self) -> None:
        while True:
            await asyncio.sleep(min(3_600.0, max(0.5, self._due - time.time())))
            if time.time() >= self._due:
                self._renew()
                log("certificate-renewed")


def serve(home: Path) -> None:
    config = load_config(home)
    claim(home, "smr-server")
    asyncio.run(_serve(home, config))


async def _serve(home: Path, config: Config) -> None:
    authority, database = Authority(home), open_database(home)
    certificate = _Certificate(home, config, authority)
    server = grpc.aio.server(options=_OPTIONS)
    credentials = grpc.dynamic_ssl_server_credentials(certificate.current, lambda: certificate.current, True)
    try:
        server.add_secure_port(config.listening_address, credentials)
    except RuntimeError:
        message = (
            f"Cannot listen on {config.listening_address}: the port is in use, or the address is not this machine's."
        )
        raise SmrError(
            "port", f"{message} Stop the other program, or change `port` or `bind` in server.yaml."
        ) from None
    if config.metrics_port:
        serve_metrics(config.metrics_bind, config.metrics_port)
    registry, store = Registry(database), JobStore(database)
    coordinator = Coordinator(store, registry, authority, config.min_block_rows)
    add_services(server, config, authority, registry, store, coordinator)
    health_service = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(health_service, server)
    await health_service.set("", health_pb2.HealthCheckResponse.SERVING)

    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    watch_lifeline(lambda: _abandon_simulation(home))
    await server.start()
    log("serving", address=config.listening_address, hosts=config.hosts)
    chores = [asyncio.create_task(chore) for chore in (coordinator.patrol(), certificate.keep_fresh())]
    await stop.wait()
    await health_service.enter_graceful_shutdown()
    for chore in chores:
        chore.cancel()
    await server.stop(grace=None)
    database.close()  # This waits for a write in progress. Open jobs go on from the store after a restart.
    log("stopped")
    os._exit(0)


def _abandon_simulation(home: Path) -> None:
    """The process that ran the simulation was killed, so its folder is left for us to remove."""
    root = Path(os.environ[LIFELINE])
    if home.parent == root and root.name.startswith("smr-simulate-"):
        time.sleep(1)  # The sites are stopping too.
        shutil.rmtree(root, ignore_errors=True)
    os._exit(0)
