"""The aggregator's own TLS key and certificate. They live in memory, and are made anew when due."""

import asyncio
import time
from collections import deque
from pathlib import Path
from typing import Any

import grpc

from smr_common.errors import SmrError
from smr_common.identity.authority_certificate import expiry_warning
from smr_common.identity.tls_keys import new_tls_key, public_tls_key
from smr_common.runtime.logs import log
from smr_server._service.administration import refresh_local_analyst
from smr_server._service.authority import Authority, read_certificate
from smr_server._service.config import Config

_DRAIN_SECONDS = 0.5
_DAY = 86_400


class ServerCertificate:
    def __init__(self, home: Path, config: Config, authority: Authority) -> None:
        self._home, self._config, self._authority = home, config, authority
        self._renewed: deque[grpc.ServerCertificateConfiguration] = deque(maxlen=1)
        fetch: Any = self._fetch  # gRPC documents that it may return None, but the stubs do not.
        self.credentials = grpc.dynamic_ssl_server_credentials(self._issue(), fetch, True)

    def _fetch(self) -> grpc.ServerCertificateConfiguration | None:
        """gRPC asks before each handshake, under a lock. None keeps the certificate in use.

        Any other answer frees gRPC's TLS context, which a thread that has just left the lock may be about to use
        (grpc/grpc#36693). So a new certificate is given once, after a pause in which the lock lets no thread in
        and the earlier ones get clear.
        """
        if not self._renewed:
            return None
        time.sleep(_DRAIN_SECONDS)
        return self._renewed.pop()

    def _issue(self) -> grpc.ServerCertificateConfiguration:
        key, config, authority = new_tls_key(), self._config, self._authority
        pem = authority.issue("aggregator", public_tls_key(key), config.certificate_days, config.hosts).encode()
        self._due = read_certificate(pem)[1]
        try:
            refresh_local_analyst(self._home, config, authority)
        except SmrError as error:
            log("storage-failed", "error", detail=error.message)
        return grpc.ssl_server_certificate_configuration([(key, pem)], authority.certificate.encode())

    async def keep_fresh(self) -> None:
        warned = 0.0
        while True:
            if time.time() > warned + _DAY and (warning := expiry_warning(self._authority.certificate)):
                log("authority-expiring", "warning", detail=warning)
                warned = time.time()
            await asyncio.sleep(min(3_600.0, max(2 * _DRAIN_SECONDS, self._due - time.time())))
            if time.time() >= self._due:
                self._renewed.append(self._issue())
                log("certificate-renewed")
