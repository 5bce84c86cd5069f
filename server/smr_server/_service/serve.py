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
from smr_common.identity.authority_certificate import require_unexpired
from smr_common.identity.transport import Options, common_options
from smr_common.runtime.logs import log
from smr_common.runtime.processes import LIFELINE, claim, watch_lifeline
from smr_server._service.authority import Authority
from smr_server._service.config import Config, load_config
from smr_server._service.coordinator import Coordinator
from smr_server._service.job_store import JobStore
from smr_server._service.metrics import serve_metrics
from smr_server._service.registry import Registry
from smr_server._service.rpc import add_services
from smr_server._service.schema import open_database
from smr_server._service.server_certificate import ServerCertificate

_OPTIONS: Options = [
    *common_options(),
    ("grpc.so_reuseport", 0),  # Otherwise two aggregators would share a port without a word.
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    ("grpc.max_concurrent_streams", 16),
]


def serve(home: Path) -> None:
    config = load_config(home)
    claim(home, "smr-server")
    import smr_server._kinds.glm.rounds  # noqa: F401  # The usual job need not wait for its code.

    asyncio.run(_serve(home, config))


async def _serve(home: Path, config: Config) -> None:
    authority, database = Authority(home), open_database(home)
    require_unexpired(authority.certificate)
    certificate = ServerCertificate(home, config, authority)
    server = grpc.aio.server(options=_OPTIONS)
    try:
        server.add_secure_port(config.listening_address, certificate.credentials)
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
