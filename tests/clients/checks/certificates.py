"""Keys and certificates in the forms that `openssl` makes. What memcached serves, we must serve."""

import socket
import ssl

from differential.compare import REFERENCE
from harness import HOST, CheckError, expect, run

KEYS = {
    "rsa": "rsa:2048",
    "rsa-pss": "rsa-pss -pkeyopt rsa_keygen_bits:2048",
    "ed25519": "ed25519",
    **{name: f"ec -pkeyopt ec_paramgen_curve:{name}" for name in ("P-256", "P-384", "P-521")},
}
VERSIONS = (ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3)


class Workshop:
    def __init__(self, bench):
        self.bench = bench
        self.lost = []

    def openssl(self, words):
        """A word that starts with @ names a file in the bench's folder."""
        run("openssl", *self.paths(words).split())

    def paths(self, text):
        return text.replace("@", f"{self.bench.folder}/")

    def self_signed(self, name, key=KEYS["P-256"]):
        files = f"-keyout @{name}.key -out @{name}.crt"
        self.openssl(f"req -x509 -nodes -subj /CN={name} -newkey {key} {files}")

    def signed(self, name, issuer, options="", key=KEYS["P-256"]):
        """Without extensions, the certificate is of version 1."""
        self.openssl(f"req -nodes -subj /CN={name} -newkey {key} -keyout @{name}.key -out @request")
        signer = f"-CA @{issuer}.crt -CAkey @{issuer}.key"
        self.openssl(f"x509 -req -in @request {signer} -out @{name}.crt {options}")

    def handshake(self, server, version, identity=None, name=None, ciphers=None):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.minimum_version = context.maximum_version = version
        context.set_ciphers(ciphers or "DEFAULT:@SECLEVEL=0")
        if identity:
            context.load_cert_chain(self.paths(f"@{identity}.crt"), self.paths(f"@{identity}.key"))
        try:
            plain = socket.create_connection((HOST, server.port), 10)
            with context.wrap_socket(plain, server_hostname=name) as connection:
                connection.sendall(b"version\r\n")
                return connection.recv(99).startswith(b"VERSION")
        except OSError:
            return False

    def served(self, options, binary=None, **client):
        server = self.bench.server("-Z", "-o", self.paths(options), binary=binary)
        results = [self.handshake(server, version, **client) for version in VERSIONS]
        server.kill()
        return results

    def compare(self, options, **client):
        ours, theirs = (self.served(options, binary, **client) for binary in (None, REFERENCE))
        if not any(theirs) or any(mine < other for mine, other in zip(ours, theirs, strict=True)):
            self.lost.append(f"{options} {client}: ours {ours}, memcached's {theirs}")


def pair(certificate, key=None):
    return f"ssl_chain_cert=@{certificate}.crt,ssl_key=@{key or certificate}.key"


def compare_server_keys(shop):
    for name, kind in KEYS.items():
        shop.self_signed(name, kind)
        shop.compare(pair(name))
    for name in ("rsa", "P-521"):
        shop.openssl(f"pkey -in @{name}.key -traditional -out @old.key")
        shop.compare(pair(name, "old"))
        shop.openssl(f"pkcs8 -topk8 -nocrypt -in @{name}.key -outform DER -out @der.key")
        shop.compare(pair(name, "der") + ",ssl_keyformat=2")
    text = (shop.bench.folder / "rsa.key").read_text()
    shop.bench.write("relabelled.key", text.replace("PRIVATE KEY", "RSA PRIVATE KEY"))
    shop.compare(pair("rsa", "relabelled"))
    # The curve's name comes first, in a block of its own.
    shop.openssl("ecparam -name prime256v1 -genkey -out @curve.key")
    shop.openssl("req -x509 -subj /CN=curve -key @curve.key -text -out @curve.crt")
    shop.compare(pair("curve"))
    shop.openssl("x509 -in @rsa.crt -trustout -addtrust serverAuth -out @trusted.crt")
    shop.compare(pair("trusted", "rsa"))


def compare_clients(shop):
    shop.compare(pair("rsa"), name="cache:11211")
    shop.compare(pair("rsa"), name="under_score.")
    shop.compare(pair("rsa"), ciphers="AES128-SHA")
    shop.compare(pair("rsa") + ",ssl_verify_mode=1")
    for name, kind in KEYS.items():
        required = f"{pair('rsa')},ssl_verify_mode=2,ssl_ca_cert=@{name}.crt"
        shop.compare(required, identity=name)
        shop.signed("client", name, key=kind)
        shop.compare(required, identity="client")


def check_what_only_we_serve_or_refuse(shop):
    def lets_in(identity, authority):
        options = f"{pair('rsa')},ssl_verify_mode=2,ssl_ca_cert=@{authority}.crt"
        return shop.served(options, identity=identity)

    shop.bench.write("authority.ext", "basicConstraints=critical,CA:TRUE\n")
    for options in ("", "-days -1"):
        shop.signed("intermediate", "rsa", f"-extfile @authority.ext {options}")
        shop.signed("client", "intermediate")
        expect(lets_in("client", "intermediate"), [True, True])
        expect(lets_in("client", "P-256"), [False, False])
    shop.signed("sha1", "rsa", "-sha1")
    expect(shop.served(pair("sha1")), [True, True])
    shop.signed("expired", "rsa", "-days -1")
    shop.signed("weak", "rsa", key="rsa:1024")
    for identity in ("sha1", "expired", "weak", None):
        expect(lets_in(identity, "rsa"), [False, False])
    refusal = run(shop.bench.binary, "--check", "-Z", "-o", shop.paths(pair("weak")), statuses=[64])
    expect("too weak, with 1024 bits" in refusal.stderr, True)


def check(bench):
    shop = Workshop(bench)
    compare_server_keys(shop)
    compare_clients(shop)
    if shop.lost:
        raise CheckError("\n".join(shop.lost))
    check_what_only_we_serve_or_refuse(shop)


CHECKS = {"tls-certificates": check}
