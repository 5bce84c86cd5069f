"""Hosts and ports."""

import ipaddress
import re

from smr_common.errors import SmrError


def as_ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_host(text: str) -> bool:
    return bool(re.fullmatch(r"[\w.-]+", text, re.ASCII) or as_ip_address(text))


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def split_address(address: str, default_port: int = 443) -> tuple[str, int]:
    if as_ip_address(address):
        return address, default_port
    if parts := re.fullmatch(r"(?:\[(.+)\]|([^:]+))(?::([0-9]{1,5}))?", address):
        host, port = parts[1] or parts[2], int(parts[3] or default_port)
        if is_host(host) and 0 < port < 2**16:
            return host, port
    raise SmrError("options", f"{address!r} is not an address. Give HOST:PORT, as in smr.example.org:7443.")
