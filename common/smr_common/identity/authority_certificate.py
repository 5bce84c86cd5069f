"""The life of the federation's CA certificate. Once it ends, no connection succeeds."""

import time
from datetime import timedelta
from typing import TYPE_CHECKING

from smr_common.errors import SmrError

if TYPE_CHECKING:
    from cryptography import x509

_NOTICE = timedelta(days=365)
_RENEW = "The aggregator's administrator must run `smr-server renew-authority`"


def _load(pem: str) -> "x509.Certificate":
    from cryptography import x509  # Slow to import, and a fit that goes well does without it.

    try:
        return x509.load_pem_x509_certificate(pem.encode())
    except ValueError:
        raise SmrError("keys", "The authority's certificate is damaged. Restore it from a backup.") from None


def require_unexpired(pem: str) -> None:
    end = _load(pem).not_valid_after_utc
    if end.timestamp() < time.time():
        raise SmrError(
            "expired",
            f"The federation's certificate authority expired on {end:%Y-%m-%d}, if this machine's clock is right. "
            f"{_RENEW}, and each member must then join again with an invite made with --again.",
        )


def expiry_warning(pem: str) -> str | None:
    end = _load(pem).not_valid_after_utc
    if (end - _NOTICE).timestamp() > time.time():
        return None
    verb = "expired" if end.timestamp() < time.time() else "expires"
    return f"The federation's certificate authority {verb} on {end:%Y-%m-%d}. {_RENEW}."


def is_same_authority(pem: str, other: str) -> bool:
    return pem == other or _load(pem).public_key() == _load(other).public_key()


def is_renewal(pem: str, earlier: str) -> bool:
    """Whether this is the same key's certificate with a later end. Another key is never taken on trust."""
    if not pem or pem == earlier or not is_same_authority(pem, earlier):
        return False
    return _load(pem).not_valid_after_utc > _load(earlier).not_valid_after_utc
