"""The table of certificate chains: each property at each place, under each trusted file."""

from dataclasses import dataclass, replace
from functools import partial

from pki import (
    DAY,
    NULL,
    TRUE,
    Certificate,
    bits,
    common_name,
    der,
    extension,
    integer,
    oid,
    sequence,
)

SERVER_AUTH, CLIENT_AUTH, ANY_PURPOSE = "1.3.6.1.5.5.7.3.1", "1.3.6.1.5.5.7.3.2", "2.5.29.37.0"
SIGNATURE, ENCIPHERMENT, AGREEMENT, CERT_SIGN, CRL_SIGN = 0x80, 0x20, 0x08, 0x04, 0x02
LOOPBACK = der(0x87, bytes([127, 0, 0, 1]))
MAILBOX = der(0x31, sequence(oid("1.2.840.113549.1.9.1"), der(22, b"app@elsewhere.test")))
UTF8_MAILBOX = der(0xA0, oid("1.3.6.1.5.5.7.8.9"), der(0xA0, der(12, b"app@elsewhere.test")))
POLICY = sequence(sequence(oid("2.5.29.32.0")))


def dns(name):
    return der(0x82, name.encode())


def network(first):
    return der(0x87, bytes([first, 0, 0, 0, 255, 0, 0, 0]))


def basic(*fields):
    return {"basic": extension("2.5.29.19", sequence(*fields), critical=True)}


def usage(byte):
    return {"usage": extension("2.5.29.15", bits(byte), critical=True)}


def purposes(*identifiers):
    return {"purposes": extension("2.5.29.37", sequence(*map(oid, identifiers)))}


def netscape(byte):
    return {"netscape": extension("2.16.840.1.113730.1.1", bits(byte))}


def hosts(*names):
    return {"hosts": extension("2.5.29.17", sequence(*names))}


def subtree(tag, name):
    return {"limits": extension("2.5.29.30", sequence(der(tag, sequence(name))), critical=True)}


permits, excludes = partial(subtree, 0xA0), partial(subtree, 0xA1)


def key_id(text):
    return {"key id": extension("2.5.29.14", der(4, text.encode()))}


def issuer_id(*fields):
    return {"issuer id": extension("2.5.29.35", sequence(*fields))}


def other(*settings, **more):
    return {"other": extension(*settings, **more)}


def changed(certificate, change):
    """The keys of a change name fields, or else extensions."""
    fields = {name: value for name, value in change.items() if hasattr(certificate, name)}
    extensions = {name: value for name, value in change.items() if name not in fields}
    return replace(certificate, **fields, extensions=certificate.extensions | extensions)


def authority(holder, issuer=None, change=None):
    usual = basic(TRUE) | usage(CERT_SIGN | SIGNATURE) | key_id(holder)
    return changed(Certificate(holder, issuer, usual), change or {})


def peer(issuer, change=None):
    usual = basic() | hosts(LOOPBACK, dns("cache.inside.test"))
    return changed(Certificate("peer", issuer, usual), change or {})


NO_BASIC, NO_USAGE = {"basic": None}, {"usage": None}
PROPERTIES = {
    "nothing special": {},
    "expired": {"since": -2 * DAY, "until": -DAY},
    "not valid yet": {"since": DAY, "until": 2 * DAY},
    "valid until 9999": {"until": "99991231235959Z"},
    "valid since 1960": {"since": "600101000000Z"},
    "valid since a 13th month": {"since": "201301000000Z"},
    "version 1": {"version": 1},
    "CA:FALSE": basic(),
    "CA:FALSE without keyUsage": basic() | NO_USAGE,
    "CA:TRUE": basic(TRUE),
    "no basicConstraints": NO_BASIC,
    "no basicConstraints or keyUsage": NO_BASIC | NO_USAGE,
    "basicConstraints twice": basic(TRUE) | {"again": basic()["basic"]},
    "pathlen 0": basic(TRUE, integer(0)),
    "pathlen 1": basic(TRUE, integer(1)),
    "pathlen -1": basic(TRUE, integer(-1)),
    "no keyUsage": NO_USAGE,
    "only digitalSignature": usage(SIGNATURE),
    "only keyCertSign": usage(CERT_SIGN),
    "only keyAgreement": usage(AGREEMENT),
    "only cRLSign": usage(CRL_SIGN),
    "RSA with only keyEncipherment": usage(ENCIPHERMENT) | {"kind": "RSA-2048"},
    "RSA with only keyAgreement": usage(AGREEMENT) | {"kind": "RSA-2048"},
    "a malformed keyUsage": {"usage": extension("2.5.29.15", NULL)},
    "serverAuth": purposes(SERVER_AUTH),
    "clientAuth": purposes(CLIENT_AUTH),
    "both purposes": purposes(SERVER_AUTH, CLIENT_AUTH),
    "anyExtendedKeyUsage": purposes(ANY_PURPOSE),
    "no purpose": purposes(),
    "server gated cryptography": purposes("2.16.840.1.113730.4.1"),
    "nsCertType client": netscape(0x80),
    "nsCertType server": netscape(0x40),
    "only nsCertType sslCA": netscape(0x04) | NO_BASIC | NO_USAGE,
    "only nsCertType emailCA": netscape(0x02) | NO_BASIC | NO_USAGE,
    "an unknown extension": other("1.2.3.4", NULL),
    "an unknown critical extension": other("1.2.3.4", NULL, critical=True),
    "a critical key identifier": {"key id": extension("2.5.29.14", der(4, b"x"), critical=True)},
    "critical policies": other("2.5.29.32", POLICY, critical=True),
    "a proxy": other("1.3.6.1.5.5.7.1.14", sequence(sequence(oid("1.3.6.1.5.5.7.21.1")))),
    "AS numbers": other("1.3.6.1.5.5.7.1.8", sequence(der(0xA0, sequence(integer(64512))))),
    "malformed distribution points": other("2.5.29.31", sequence(NULL)),
    "an empty distribution point": other("2.5.29.31", sequence(sequence())),
    "a malformed subjectAltName": hosts(LOOPBACK, NULL),
    "a malformed otherName": hosts(LOOPBACK, der(0xA0, NULL)),
    "a malformed directory name": hosts(LOOPBACK, der(0xA4, NULL)),
    "a malformed distribution point": other("2.5.29.31", sequence(sequence(der(0xA0, NULL)))),
    "a name that is no UTF-8": {"name": common_name("\xff", 12, "latin-1")},
    "an empty keyUsage": usage(0),
    "another host": hosts(dns("elsewhere.test")),
    "another issuer's key identifier": issuer_id(der(0x80, b"other")),
    "another issuer's serial": issuer_id(integer(0, tag=0x82)),
    "another issuer's issuer": issuer_id(der(0xA1, der(0xA4, sequence(common_name("other"))))),
    "the root's name": {"name": common_name("root")},
    "the intermediate's name": {"name": common_name("intermediate")},
    "permits the host": permits(dns("inside.test")),
    "permits another host": permits(dns("elsewhere.test")),
    "excludes the host": excludes(dns("inside.test")),
    "permits the address": permits(network(127)),
    "permits another address": permits(network(10)),
    "permits another directory name": permits(der(0xA4, sequence(common_name("other")))),
    "excludes another directory name": excludes(der(0xA4, sequence(common_name("other")))),
    "a forged signature": {"is_forged": True},
    **{digest: {"digest": digest} for digest in ["SHA1", "SHA224", "SHA384", "SHA512"]},
    **{
        kind: {"kind": kind}
        for kind in "P-384 P-521 secp256k1 Ed25519 Ed448 RSA-1024 RSA-2048".split()
    },
}


@dataclass
class Case:
    name: str
    listed: list
    shown: list
    """The peer's own comes first."""


def chain(changes):
    root = authority("root", None, changes.get("root"))
    middle = authority("intermediate", root, changes.get("intermediate"))
    return root, middle, peer(middle, changes.get("peer"))


def layouts(changes):
    """The ways to divide a chain between the trusted file and the peer."""
    root, middle, leaf = chain(changes)
    yield Case("the root is listed", [root], [leaf, middle])
    yield Case("the root is listed and sent", [root], [leaf, middle, root])
    yield Case("both authorities are listed", [middle, root], [leaf])
    if "root" not in changes:
        yield Case("the intermediate is listed", [middle], [leaf])
    if "intermediate" not in changes:
        yield Case("the root signs the peer", [root], [peer(root, changes.get("peer"))])
    if list(changes) == ["peer"]:
        yield Case("the peer is listed", [leaf], [leaf])
        alone = peer(None, changes["peer"])
        yield Case("the peer is self-signed and listed", [alone], [alone])


def at_each_place(change):
    for place in ["root", "intermediate", "peer"]:
        for case in layouts({place: change}):
            yield replace(case, name=f"at the {place}: {case.name}")


def under_each_authority(of_authority, of_peer):
    for place in ["root", "intermediate"]:
        for case in layouts({place: of_authority, "peer": of_peer}):
            yield replace(case, name=f"under the {place}: {case.name}")


def twins(change):
    """An authority that was issued twice, for one key. OpenSSL tries only one of the two."""
    root, middle, leaf = chain({})
    odd_root, odd = authority("root", None, change), authority("intermediate", root, change)
    yield Case("the odd root is listed first", [odd_root, root], [leaf, middle])
    yield Case("the odd root is listed last", [root, odd_root], [leaf, middle])
    yield Case("the odd root is listed, the other sent", [odd_root], [leaf, middle, root])
    yield Case("the odd root is sent", [root], [leaf, middle, odd_root])
    yield Case("the odd one is listed, the other sent", [root, odd], [leaf, middle])
    yield Case("the odd one is sent, the other listed", [root, middle], [leaf, odd])
    yield Case("the odd one is sent first", [root], [leaf, odd, middle])
    yield Case("the odd one is sent last", [root], [leaf, middle, odd])


def deep(depth, change=None):
    above = [authority("root", None, change)]
    for level in range(depth):
        above.insert(0, authority(f"level {level}", above[0]))
    leaf = peer(above[0])
    yield Case(f"{depth} are sent", above[-1:], [leaf, *above[:-1]])
    yield Case(f"{depth} are sent backwards", above[-1:], [leaf, *above[-2::-1]])
    yield Case(f"{depth} are listed", above, [leaf])


def shapes():
    root, middle, leaf = chain({})
    stranger = authority("stranger")
    yield Case("the intermediate is missing", [root], [leaf])
    yield Case("a stranger sends its root", [root], [peer(stranger), stranger])
    yield Case("a needless one is sent", [root], [leaf, stranger, middle])
    crossed = authority("root", stranger)
    yield Case("the root is cross-signed", [stranger], [leaf, middle, crossed])
    yield Case(
        "the root is sent before its cross-signed twin", [stranger], [leaf, middle, root, crossed]
    )
    lapsed = authority("stranger", None, PROPERTIES["expired"])
    yield Case("a root's old cross-signer has expired", [lapsed, root], [leaf, middle, crossed])
    yield Case("only an expired cross-signer is listed", [lapsed], [leaf, middle, crossed])
    twin = authority("root", None, {"kind": "P-384"})
    yield Case("a stranger sends a root of the listed name", [root], [peer(twin), twin])
    shouting = authority("root", None, {"name": common_name("ROOT")} | PROPERTIES["expired"])
    yield Case(
        "an expired root is listed in capitals, and its twin sent", [shouting], [leaf, middle, root]
    )
    circle = authority("root", middle)
    yield Case("two sign each other", [stranger], [leaf, middle, circle])
    yield Case("two that are listed sign each other", [middle, circle], [leaf])
    for issuer in [None, root]:
        listed = peer(issuer)
        friend = changed(peer(listed), {"holder": "friend"})
        yield Case("a listed peer signs a friend", [listed], [friend])
        yield Case("a listed peer signs a friend, who sends it", [listed, root], [friend, listed])
    yield Case("a listed peer's key has another certificate", [peer(None)], [peer(None)])
    renewed = authority("new root", None, {"name": common_name("root")})
    names_its_key = issuer_id(der(0x80, b"new root"))
    yield Case("two roots have one name", [root, renewed], [peer(renewed)])
    yield Case("a key identifier tells them apart", [root, renewed], [peer(renewed, names_its_key)])


def new_key(issuer):
    """An authority that allows none below it signs a new key of its own."""
    old = authority("old key", issuer, PROPERTIES["pathlen 0"])
    new = authority(
        "new key", old, issuer_id(der(0x80, b"old key")) | {"name": common_name("old key")}
    )
    yield Case(
        "it is sent", [issuer or old], [peer(new, issuer_id(der(0x80, b"new key"))), new, old]
    )


def namesakes():
    """A root that has passed on to a new key twice."""
    above = [authority("root")]
    for holder in ["second key", "third key"]:
        by_key = issuer_id(der(0x80, above[0].holder.encode()))
        above.insert(0, authority(holder, above[0], by_key | {"name": common_name("root")}))
    leaf = peer(above[0], issuer_id(der(0x80, b"third key")))
    yield Case("both are sent", above[-1:], [leaf, *above[:-1]])


def capitals():
    shouting = authority("root", None, {"name": common_name("ROOT")})
    yield Case("the root is listed", [authority("root")], [peer(shouting)])


def named(text, *form):
    """A peer whose only host name is its common name."""
    return hosts(LOOPBACK) | {"name": common_name(text, *form)}


INSIDE, MAIL_INSIDE = permits(dns("inside.test")), permits(der(0x81, b"inside.test"))
PAIRS = {
    "P-256 signs with SHA-512": ({}, {"digest": "SHA512"}),
    "P-384 signs with SHA-512": ({"kind": "P-384"}, {"digest": "SHA512"}),
    "RSA signs with SHA-512": ({"kind": "RSA-2048"}, {"digest": "SHA512"}),
    "RSA signs with SHA-1": ({"kind": "RSA-2048"}, {"digest": "SHA1"}),
    "a permitted common name": (INSIDE, named("App.Inside.Test")),
    "a common name that is not permitted": (INSIDE, named("app.elsewhere.test")),
    "a common name that only ends alike": (INSIDE, named("notinside.test")),
    "a common name that is no host": (INSIDE, named("the app")),
    "a common name beside a host": (INSIDE, {"name": common_name("app.elsewhere.test")}),
    "an excluded common name": (excludes(dns(".inside.test")), named("app.inside.test")),
    "a common name in UTF-16": (INSIDE, named("app.elsewhere.test", 30, "utf-16-be")),
    "a permitted common name in UTF-16": (INSIDE, named("app.inside.test", 30, "utf-16-be")),
    "a common name in UTF-32": (INSIDE, named("app.elsewhere.test", 28, "utf-32-be")),
    "a common name with a NUL": (permits(network(127)), named("app\0.inside.test")),
    "a second common name": (
        INSIDE,
        hosts(LOOPBACK) | {"name": common_name("app") + common_name("app.elsewhere.test")},
    ),
    "a wildcard over an excluded host": (
        excludes(dns("db.inside.test")),
        hosts(LOOPBACK, dns("*.inside.test")),
    ),
    "a mailbox in the subject": (MAIL_INSIDE, {"name": common_name("peer") + MAILBOX}),
    "a mailbox that is no IA5String": (
        INSIDE,
        {"name": common_name("peer") + MAILBOX.replace(b"\x16\x12app", b"\x0c\x12app")},
    ),
    "a mailbox under limits on hosts": (INSIDE, {"name": common_name("peer") + MAILBOX}),
    "a mailbox in UTF-8": (MAIL_INSIDE, hosts(LOOPBACK, UTF8_MAILBOX)),
    "a permitted mailbox": (MAIL_INSIDE, hosts(LOOPBACK, der(0x81, b"app@inside.test"))),
    "a permitted URI": (
        permits(der(0x86, b"inside.test")),
        hosts(LOOPBACK, der(0x86, b"spiffe://inside.test/app")),
    ),
}

TABLE = {
    **{name: partial(at_each_place, change) for name, change in PROPERTIES.items()},
    **{name: partial(under_each_authority, *pair) for name, pair in PAIRS.items()},
    **{
        f"twins, one {name}": partial(twins, PROPERTIES[name])
        for name in ["expired", "CA:FALSE", "serverAuth", "pathlen 0", "permits another host"]
    },
    "two intermediates under pathlen 1": partial(deep, 2, PROPERTIES["pathlen 1"]),
    "six intermediates": partial(deep, 6),
    "seven intermediates": partial(deep, 7),
    "a root's new key under pathlen 0": partial(new_key, None),
    "a new key under pathlen 0": partial(new_key, authority("root")),
    "three authorities of one name": namesakes,
    "an issuer in capitals": capitals,
    "shapes": shapes,
}

# Where OpenSSL admits a chain and we may not, with the words that say why. Each is listed in
# docs/compatibility.md.
MALFORMED = [
    *(name for name in PROPERTIES if "malformed" in name),
    *("basicConstraints twice", "pathlen -1", "a proxy", "an empty distribution point"),
]
STRICTER = {
    "valid since 1960": "bad der time",
    "version 1": "version 1",
    "CA:TRUE": "CA:TRUE",
    "pathlen 0": "CA:TRUE",
    "pathlen 1": "CA:TRUE",
    "only keyAgreement": "without digitalSignature|handshake failure",
    "server gated cryptography": "extendedKeyUsage",
    "critical policies": "critical extension",
    "AS numbers": "malformed or not supported",
    "an empty keyUsage": "keyUsage without",
    "excludes another directory name": "nameConstraints",
    "a wildcard over an excluded host": "nameConstraints",
    "a permitted mailbox": "nameConstraints",
    "a permitted URI": "nameConstraints",
    "a permitted common name in UTF-16": "nameConstraints",
    "a new key under pathlen 0": "pathlen",
    "seven intermediates": "over six",
    "an issuer in capitals": "nor signed by one",
    "three authorities of one name": "names recur",
    **dict.fromkeys(["SHA224", "P-521", "secp256k1", "Ed448"], "not supported"),
    **dict.fromkeys(MALFORMED, "malformed"),
}
