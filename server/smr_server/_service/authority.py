"""The federation's certificate authority. A certificate only opens the connection; the registry says who
its key belongs to, so revoking needs no CRL, which gRPC lacks.
"""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from smr_common.errors import SmrError
from smr_common.identity.addresses import as_ip_address
from smr_common.identity.signing_keys import ensure_signing_key, load_signing_key
from smr_common.identity.tls_keys import load_tls_key, new_tls_key
from smr_common.runtime.files import make_private_folder, read_file, write_file

FOLDER = "authority"
_BACKDATING = timedelta(days=1)  # So that a machine whose clock is behind accepts a new certificate.
_LIFE = timedelta(days=20 * 365)
_NAME = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "smr federation")])


def _draft(subject: x509.Name, key: ec.EllipticCurvePublicKey, life: timedelta) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return x509.CertificateBuilder(_NAME, subject, key, x509.random_serial_number(), now - _BACKDATING, now + life)


def create_authority(home: Path) -> None:
    folder = make_private_folder(home / FOLDER)
    write_file(folder / "ca.key", new_tls_key(), private=True)
    certify_authority(home)
    ensure_signing_key(folder)


def certify_authority(home: Path, life: timedelta = _LIFE) -> datetime:
    """Write the CA's certificate, and return its end. The key and the name stay, so what it issued stays good."""
    key = load_tls_key(read_file(home / FOLDER / "ca.key", "Restore it from a backup."))
    draft = _draft(_NAME, key.public_key(), life).add_extension(x509.BasicConstraints(True, 0), critical=True)
    certificate = draft.sign(key, hashes.SHA256())
    write_file(home / FOLDER / "ca.pem", certificate.public_bytes(serialization.Encoding.PEM))
    return certificate.not_valid_after_utc


class Authority:
    def __init__(self, home: Path) -> None:
        folder, advice = home / FOLDER, "Restore it from a backup."
        self._key = load_tls_key(read_file(folder / "ca.key", advice))
        self.certificate = read_file(folder / "ca.pem", advice).decode()
        self.signing_key = load_signing_key(folder)
        self.public_key = self.signing_key.public_key().public_bytes_raw()

    def issue(self, name: str, public_key: bytes, days: float, hosts: Sequence[str] = ()) -> str:
        """Return a server's certificate if `hosts` are given, and otherwise a client's."""
        try:
            key = serialization.load_der_public_key(public_key)
        except (ValueError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, ec.EllipticCurvePublicKey) or key.curve.name != "secp256r1" or _der(key) != public_key:
            raise SmrError("rejected", "The TLS key must be P-256, as DER.")
        label = f"smr {name}".encode()[:64].decode(errors="ignore")
        draft = _draft(
            x509.Name([x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, label)]), key, timedelta(days=days)
        )
        use = ExtendedKeyUsageOID.SERVER_AUTH if hosts else ExtendedKeyUsageOID.CLIENT_AUTH
        draft = draft.add_extension(x509.BasicConstraints(False, None), critical=True)
        draft = draft.add_extension(x509.ExtendedKeyUsage([use]), critical=False)
        if hosts:
            names = [x509.IPAddress(ip) if (ip := as_ip_address(host)) else x509.DNSName(host) for host in hosts]
            draft = draft.add_extension(x509.SubjectAlternativeName(names), critical=False)
        return draft.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()


def _der(key: ec.EllipticCurvePublicKey) -> bytes:
    return key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)


@lru_cache(maxsize=1_024)  # Every call brings its peer's.
def read_certificate(pem: bytes) -> tuple[bytes, float]:
    """Return a certificate's key as DER, and the time from which it is due for renewal."""
    certificate = x509.load_pem_x509_certificate(pem)
    key = certificate.public_key()
    assert isinstance(key, ec.EllipticCurvePublicKey)  # This authority issues no other.
    issued, end = certificate.not_valid_before_utc + _BACKDATING, certificate.not_valid_after_utc
    return _der(key), (issued + (end - issued) / 2).timestamp()
