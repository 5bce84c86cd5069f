"""TLS keys. They are P-256, because gRPC cannot use Ed25519 for TLS."""

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from smr_common.errors import SmrError


def new_tls_key() -> bytes:
    """Return a private key as PEM."""
    return ec.generate_private_key(ec.SECP256R1()).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def load_tls_key(pem: bytes) -> ec.EllipticCurvePrivateKey:
    try:
        key = serialization.load_pem_private_key(pem, None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise SmrError("keys", "A TLS key is damaged. Restore it from a backup, or join again with a new invite.")
    return key


def public_tls_key(pem: bytes) -> bytes:
    """Return the public half as DER, which is how the aggregator knows a member."""
    public = load_tls_key(pem).public_key()
    return public.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
