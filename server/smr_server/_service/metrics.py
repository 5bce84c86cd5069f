"""Prometheus metrics. They count messages and jobs, and hold nothing about data or models."""

from prometheus_client import Counter, Gauge, start_http_server

from smr_common.errors import SmrError

SITES_ONLINE = Gauge("smr_sites_online", "Sites that are connected")
JOBS_OPEN = Gauge("smr_jobs_open", "Jobs that have not ended")
JOBS_ENDED = Counter("smr_jobs_ended", "Jobs that have ended", ["state"])
REPLY_BYTES = Counter("smr_reply_bytes", "Bytes of admitted replies")
CALLS_REFUSED = Counter("smr_calls_refused", "Calls that ended in an error", ["code"])


def serve_metrics(bind: str, port: int) -> None:
    try:
        start_http_server(port, bind)
    except OSError as error:
        raise SmrError(
            "port", f"Cannot serve metrics on port {port}: {error.strerror}. Change `metrics_port`."
        ) from None
