"""An HTTP CONNECT proxy on loopback for one port of loopback. It can cut, slow down or silence its connections."""

import select
import socket
import threading
import time
from collections import Counter
from contextlib import suppress
from typing import Self


class Proxy:
    def __init__(self, target_port: int, idle_seconds: float | None = None) -> None:
        self._target = ("127.0.0.1", target_port)
        self._idle_seconds = idle_seconds
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._open: set[socket.socket] = set()
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        self.tunnels = 0
        self.last_request = b""
        self.passed: Counter[socket.socket] = Counter()  # Bytes, by where they came from.
        self.silent = False  # While set, data vanishes and no connection closes, as on a dead link.
        self.bytes_a_second: float | None = None  # If set, a slow line, on which all that was sent waits its turn.
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()

    def cut(self) -> None:
        for connection in list(self._open):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self._tunnel, args=(self._listener.accept()[0],), daemon=True).start()

    def _tunnel(self, client: socket.socket) -> None:
        self._open.add(client)
        with suppress(OSError), client:
            request = b""
            while not request.endswith(b"\r\n\r\n") and (more := client.recv(1)):
                request += more
            if not request.startswith(b"CONNECT 127.0.0.1:%d " % self._target[1]):
                client.sendall(b"HTTP/1.0 403 Forbidden\r\n\r\n")
            else:
                with socket.create_connection(self._target) as server:
                    self.tunnels, self.last_request = self.tunnels + 1, request
                    client.sendall(b"HTTP/1.0 200 Connection established\r\n\r\n")
                    self._relay({client: server, server: client})
        self._open.discard(client)

    def _relay(self, partner: dict[socket.socket, socket.socket]) -> None:
        while ready := select.select(list(partner), [], [], self._idle_seconds)[0]:
            for source in ready:
                if not (data := source.recv(2**12 if self.bytes_a_second else 2**16)):
                    return
                time.sleep(len(data) / (self.bytes_a_second or float("inf")))
                if not self.silent:
                    self.passed[source] += len(data)
                    partner[source].sendall(data)
