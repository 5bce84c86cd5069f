"""Ed25519 signing keys on disk. At a site, only the gate may import this."""

from pathlib import Path

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_common.errors import SmrError
from smr_common.runtime.files import read_file, write_file

_FILE = "signing.key"


def ensure_signing_key(folder: Path) -> bytes:
    """Make the key unless it exists, and return its public half."""
    if not (folder / _FILE).exists():
        pem = Ed25519PrivateKey.generate().private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        write_file(folder / _FILE, pem, private=True)
    return load_signing_key(folder).public_key().public_bytes_raw()


def load_signing_key(folder: Path) -> Ed25519PrivateKey:
    advice = "Restore it from a backup, or join again with a new invite."
    try:
        key = serialization.load_pem_private_key(read_file(folder / _FILE, advice), None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise SmrError("keys", f"{folder / _FILE} is not a signing key. {advice}")
    return key
