"""server.yaml."""

import json
from pathlib import Path

from pydantic import Field, field_validator

from smr_common.errors import SmrError
from smr_common.identity.addresses import is_host, join_address
from smr_common.runtime.settings import FormatVersion, Settings, load_settings

FILE_NAME = "server.yaml"
_TEMPLATE = """\
# The aggregator reads this file when it starts.
version: 1

# The names and addresses in its certificate. Invites tell members to dial the first.
hosts: {hosts}
port: {port}

# Where it listens. Behind a load balancer or NAT, set bind_port if that differs from port.
bind: {bind}
# bind_port: 7443

# It asks every site for blocks of at least this many rows, and rejects a representative of fewer.
min_block_rows: {min_block_rows}

# How long a certificate lasts. Each is renewed once it is half that old.
certificate_days: 365

# How often an idle connection carries a message, so that proxies keep it open.
heartbeat_seconds: 10

# Prometheus metrics over plain HTTP. Off unless a port is given.
# metrics_port: 9464
metrics_bind: "127.0.0.1"
"""


class Config(Settings):
    version: FormatVersion = 1
    hosts: tuple[str, ...] = Field(min_length=1)
    port: int = Field(ge=1, le=65_535)
    bind: str = "::"
    bind_port: int | None = Field(default=None, ge=1, le=65_535)
    min_block_rows: int = Field(default=20, ge=1, lt=2**31)
    certificate_days: float = Field(default=365, gt=0, le=3_650)
    heartbeat_seconds: float = Field(default=10, ge=0.05, le=200)
    metrics_port: int | None = Field(default=None, ge=1, le=65_535)
    metrics_bind: str = "127.0.0.1"

    @field_validator("hosts")
    @classmethod
    def _are_hosts(cls, hosts: tuple[str, ...]) -> tuple[str, ...]:
        for host in hosts:
            if not is_host(host):
                raise ValueError(f"{host!r} is not a host name or an IP address; leave out any port or scheme")
        return hosts

    @property
    def public_address(self) -> str:
        return join_address(self.hosts[0], self.port)

    @property
    def listening_address(self) -> str:
        return join_address(self.bind, self.bind_port or self.port)

    @property
    def local_address(self) -> str:
        """Where an analyst on this machine dials, whatever the public name resolves to."""
        return join_address("127.0.0.1" if self.bind in ("::", "0.0.0.0") else self.bind, self.bind_port or self.port)

    def as_text(self) -> str:
        return _TEMPLATE.format(**{name: json.dumps(value) for name, value in self.model_dump().items()})


def load_config(home: Path) -> Config:
    if not (home / FILE_NAME).exists():
        raise SmrError("no-aggregator", f"{home} holds no aggregator. Run `smr-server init`, or give another --home.")
    return load_settings(Config, home / FILE_NAME)
