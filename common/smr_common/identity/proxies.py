"""Which HTTP CONNECT proxy a member uses. The daemon, `doctor` and the analyst all ask here, and gRPC is not asked."""

import ipaddress
import re
from base64 import b64encode
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

from smr_common.errors import SmrError
from smr_common.identity.addresses import join_address, split_address

DIRECT = "direct"  # Use no proxy, whatever the environment says.
ENVIRONMENT = "environment"  # Forget a saved choice.
# Of each list, the first variable that is set decides, even if it is empty.
_PROXY_VARIABLES = ("grpc_proxy", "https_proxy", "HTTPS_PROXY", "http_proxy")
_EXEMPTION_VARIABLES = ("no_grpc_proxy", "no_proxy", "NO_PROXY")


@dataclass(frozen=True)
class Proxy:
    host: str
    port: int
    source: str  # The variable or option that chose it.
    headers: Mapping[str, str] = field(repr=False)  # For the CONNECT request. They may hold a password.

    @property
    def address(self) -> str:
        return join_address(self.host, self.port)


@dataclass(frozen=True)
class Direct:
    reason: str = ""  # Why a proxy in the environment is not used.


def resolve_proxy(address: str, saved: str, environment: Mapping[str, str]) -> Proxy | Direct:
    """`saved` is a URL, DIRECT, or empty to follow the environment."""
    if saved:
        return Direct() if saved == DIRECT else _parse(saved, "--proxy")
    variable, url = _first_set(_PROXY_VARIABLES, environment)
    if not url:
        return Direct()
    exempting, entries = _first_set(_EXEMPTION_VARIABLES, environment)
    if any(_exempts(entry, *split_address(address)) for entry in re.findall(r"[^,\s]+", entries.lower())):
        return Direct(f"{exempting} lists it")
    if "://" in url and not url.lower().startswith("http://"):
        return Direct(f"{variable} is not an http:// proxy")
    return _parse(url if "://" in url else f"http://{url}", variable)


def choose_proxy(given: str, saved: str) -> str:
    """Return what to save, given the value of --proxy."""
    if given == ENVIRONMENT:
        return ""
    if given not in ("", DIRECT):
        _parse(given, "--proxy")
    return given or saved


def _first_set(names: tuple[str, ...], environment: Mapping[str, str]) -> tuple[str, str]:
    return next(((name, environment[name].strip()) for name in names if name in environment), ("", ""))


def _parse(url: str, source: str) -> Proxy:
    try:
        parts = urlsplit(url)
        if parts.scheme != "http" or not parts.hostname or not parts.hostname.isascii():
            raise ValueError
        login = unquote(f"{parts.username}:{parts.password or ''}").encode()
        headers = {"Proxy-Authorization": f"Basic {b64encode(login).decode()}"} if parts.username else {}
        return Proxy(parts.hostname, parts.port or 443, source, headers)
    except ValueError:  # The URL is not quoted, since it may hold a password.
        raise SmrError("options", f"{source} must be http://HOST:PORT. For no proxy, give `--proxy direct`.") from None


def _exempts(entry: str, host: str, port: int) -> bool:
    """An entry is *, a CIDR range, or an address or a domain with or without a port."""
    if entry == "*":
        return True
    name = entry if entry.count(":") > 1 and "]" not in entry else entry.removesuffix(f":{port}").strip("[]")
    try:
        return ipaddress.ip_address(host) in ipaddress.ip_network(name, strict=False)
    except ValueError:
        return f".{host.lower().rstrip('.')}".endswith(f".{name.lstrip('*').strip('.')}")
