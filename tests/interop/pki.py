"""Certificates written field by field, also those that no tool would issue."""

import base64
import functools
import itertools
import time
from dataclasses import dataclass, field

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives import serialization as form
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, padding, rsa

DAY = 86400
SERIALS = itertools.count(1)


def der(tag, *parts):
    body = b"".join(parts)
    size = bytes([len(body)]) if len(body) < 128 else b"\x82" + len(body).to_bytes(2)
    if 128 <= len(body) < 256:
        size = bytes([0x81, len(body)])
    return bytes([tag]) + size + body


sequence = functools.partial(der, 0x30)
TRUE, NULL = der(1, b"\xff"), der(5)


def integer(number, tag=2):
    return der(tag, number.to_bytes(number.bit_length() // 8 + 1, signed=True))


def oid(text):
    first, second, *rest = map(int, text.split("."))
    body = b""
    for arc in [40 * first + second, *rest]:
        shifts = range(max(arc.bit_length() - 1, 0) // 7 * 7, -1, -7)
        body += bytes(arc >> shift & 127 | (128 if shift else 0) for shift in shifts)
    return der(6, body)


def bits(byte):
    unused = (byte & -byte).bit_length() - 1
    return der(3, bytes([unused, byte]) if byte else b"\0")


def common_name(text, tag=12, encoding="utf-8"):
    return der(0x31, sequence(oid("2.5.4.3"), der(tag, text.encode(encoding))))


def extension(identifier, value, critical=False):
    return sequence(oid(identifier), TRUE * critical, der(4, value))


@functools.cache
def key(kind, _holder):
    if kind.startswith("RSA-"):
        return rsa.generate_private_key(65537, int(kind[4:]))
    if kind.startswith("Ed"):
        kinds = {"Ed25519": ed25519.Ed25519PrivateKey, "Ed448": ed448.Ed448PrivateKey}
        return kinds[kind].generate()
    curves = {"P-256": ec.SECP256R1, "P-384": ec.SECP384R1, "P-521": ec.SECP521R1}
    return ec.generate_private_key(curves.get(kind, ec.SECP256K1)())


def signer(secret, digest):
    """The identifier of the algorithm, and a function that signs."""
    hashing = getattr(hashes, digest)()
    if isinstance(secret, rsa.RSAPrivateKey):
        last = {"SHA1": 5, "SHA224": 14, "SHA256": 11, "SHA384": 12, "SHA512": 13}[digest]
        algorithm = sequence(oid(f"1.2.840.113549.1.1.{last}"), NULL)
        return algorithm, lambda text: secret.sign(text, padding.PKCS1v15(), hashing)
    if isinstance(secret, ec.EllipticCurvePrivateKey):
        last = {"SHA1": 1, "SHA224": 3.1, "SHA256": 3.2, "SHA384": 3.3, "SHA512": 3.4}[digest]
        algorithm = sequence(oid(f"1.2.840.10045.4.{last}"))
        return algorithm, lambda text: secret.sign(text, ec.ECDSA(hashing))
    last = 112 if isinstance(secret, ed25519.Ed25519PrivateKey) else 113
    return sequence(oid(f"1.3.101.{last}")), secret.sign


def moment(when):
    """Seconds from now, or the text itself."""
    if not isinstance(when, str):
        when = time.strftime("%y%m%d%H%M%SZ", time.gmtime(time.time() + when))
    return der(23 if len(when) == 13 else 24, when.encode())


@dataclass
class Certificate:
    """Those of one `holder` and `kind` have the same key."""

    holder: str
    issuer: "Certificate | None" = None
    extensions: dict = field(default_factory=dict)
    name: bytes | None = None
    kind: str = "P-256"
    digest: str = "SHA256"
    since: int | str = -DAY
    until: int | str = DAY
    version: int = 3
    is_forged: bool = False
    serial: int = field(default_factory=lambda: next(SERIALS))

    @property
    def key(self):
        return key(self.kind, self.holder)

    @property
    def subject(self):
        return sequence(self.name or common_name(self.holder))

    @functools.cached_property
    def pem(self):
        issuer = self.issuer or self
        secret = key(issuer.kind, "a forger") if self.is_forged else issuer.key
        algorithm, sign = signer(secret, self.digest)
        extensions = b"".join(filter(None, self.extensions.values())) * (self.version == 3)
        signed = sequence(
            der(0xA0, integer(2)) * (self.version == 3),
            integer(self.serial),
            algorithm,
            issuer.subject,
            sequence(moment(self.since), moment(self.until)),
            self.subject,
            self.key.public_key().public_bytes(
                form.Encoding.DER, form.PublicFormat.SubjectPublicKeyInfo
            ),
            der(0xA3, sequence(extensions)) if extensions else b"",
        )
        text = base64.encodebytes(sequence(signed, algorithm, der(3, b"\0", sign(signed))))
        return f"-----BEGIN CERTIFICATE-----\n{text.decode()}-----END CERTIFICATE-----\n"

    @property
    def key_pem(self):
        settings = form.Encoding.PEM, form.PrivateFormat.PKCS8, form.NoEncryption()
        return self.key.private_bytes(*settings).decode()
