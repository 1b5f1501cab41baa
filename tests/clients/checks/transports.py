"""TLS, both kinds of authentication, UDP and Unix sockets, each through a real client."""

import asyncio
import re
import socket
import ssl
import struct
import subprocess

import bmemcached
import emcache
import pylibmc
from pymemcache import MemcacheClientError

from checks.libraries import connect, use_pylibmc, use_pymemcache, use_pymemcache_in_bulk
from checks.programs import DALLI, drive
from harness import HOST, expect, expect_error, run, wait_for

USER, PASSWORD = "alice", "open-sesame"
USERS = f"bob:other-secret\n{USER}:{PASSWORD}\n"


def check_tls(bench):
    certificate, key = bench.folder / "certificate.pem", bench.folder / "key.pem"
    request = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1"
        f" -subj /CN={HOST} -addext subjectAltName=IP:{HOST}"
    )
    run("openssl", *request.split(), "-out", certificate, "-keyout", key)
    flags = ("-Z", "-o", f"ssl_chain_cert={certificate},ssl_key={key}")

    server = bench.server(*flags)
    for version in (ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3):
        context = ssl.create_default_context(cafile=certificate)
        context.minimum_version = context.maximum_version = version
        client = connect(server.address, tls_context=context)
        use_pymemcache_in_bulk(client)
        use_pymemcache(client)
    drive(DALLI, bench.server(*flags), "tls", certificate)


def check_text_authentication(bench):
    server = bench.server("-Y", bench.write("users", USERS))

    # The protocol's login is a `set` of any key to "user password".
    client = connect(server.address)
    expect(client.set("login", f"{USER} {PASSWORD}"), True)
    expect(client.get("login"), None)
    use_pymemcache_in_bulk(client)
    use_pymemcache(client)

    expect_error(MemcacheClientError, connect(server.address).get, "a")
    expect_error(MemcacheClientError, connect(server.address).set, "login", f"{USER} wrong")
    asyncio.run(use_emcache(server))


async def use_emcache(server):
    """Its login has placeholders for the key, the flags and the expiry."""
    nodes = [emcache.MemcachedHostAddress(HOST, server.port)]
    client = await emcache.create_client(nodes, username=USER, password=PASSWORD, timeout=10)
    await client.set(b"async", b"value")
    expect((await client.get(b"async")).value, b"value")
    await client.close()


def check_sasl(bench):
    env = {"MEMCACHED_SASL_PWDB": str(bench.write("users", USERS))}
    server = bench.server("-S", env=env)

    def client(**login):
        return pylibmc.Client([server.address], binary=True, **login)

    use_pylibmc(client(username=USER, password=PASSWORD))
    expect_error(pylibmc.Error, client(username=USER, password="wrong").set, "a", "changed")
    expect_error(pylibmc.Error, client().set, "a", "changed")
    expect(client(username=USER, password=PASSWORD).get("a"), "first!")

    def binary_client(*login):
        return bmemcached.Client([server.address], *login)

    expect(binary_client(USER, PASSWORD).set("b", "pure Python"), True)
    expect(binary_client(USER, PASSWORD).get("b"), "pure Python")
    refusal = bmemcached.exceptions.MemcachedException
    expect_error(refusal, binary_client(USER, "wrong").get, "b")
    expect_error(refusal, binary_client().get, "b")
    drive(DALLI, bench.server("-S", env=env), "sasl", USER, PASSWORD)


def sasl_status(connection, opcode, mechanism, message):
    body = mechanism + message
    header = struct.pack(">BBHIIIQ", 0x80, opcode, len(mechanism), 0, len(body), 0, 0)
    connection.sendall(header + body)
    return connection.recv(4096)[7]


def add_sasl_user(database, user, password):
    command = ["saslpasswd2", "-p", "-c", "-a", "memcached", "-f", database, user]
    subprocess.run(command, input=password.encode(), check=True)


def check_sasldb(bench):
    """Users in Cyrus's database, by mechanisms of one step and of several."""
    database = bench.folder / "sasldb"

    def serve(mechanisms):
        bench.write("memcached.conf", f"mech_list: {mechanisms}\nsasldb_path: {database}\n")
        return bench.server("-S", "-u", "root", env={"SASL_CONF_PATH": str(bench.folder)})

    def client(user, password):
        return pylibmc.Client([server.address], binary=True, username=user, password=password)

    add_sasl_user(database, USER, PASSWORD)
    for mechanism in ("plain", "cram-md5", "scram-sha-256"):
        server = serve(mechanism)
        expect(client(USER, PASSWORD).set("a", mechanism), True)
        expect_error(pylibmc.Error, client(USER, "wrong").set, "a", "changed")
        expect_error(pylibmc.Error, client(mechanism, PASSWORD).set, "a", "changed")
        add_sasl_user(database, mechanism, PASSWORD)
        expect(client(mechanism, PASSWORD).get("a"), mechanism)

    server = serve("plain anonymous")
    drive(DALLI, server, "sasl", USER, PASSWORD)
    start, step, refused, challenged = 0x21, 0x22, 0x20, 0x21
    login = f"\0{USER}\0{PASSWORD}".encode()
    for steps in (
        [(start, b"ANONYMOUS", b"me", refused), (start, b"anonymous", b"me", refused)],
        [(start, b"PLAIN", b"", challenged), (step, b"PLAIN", login, 0)],
        [(start, b"PLAIN", b"", challenged)],
        # It can't finish the login that the last connection began.
        [(step, b"PLAIN", login, refused)],
    ):
        with socket.create_connection((HOST, server.port), 10) as connection:
            for *request, status in steps:
                expect(sasl_status(connection, *request), status)


def check_rights(bench):
    """A limited user logs in by text, and others by SASL: from the same file, and from a sasldb."""
    access = bench.write("access", f"{USER} write shop:\nbob read shop:\n")
    server = bench.server("-S", "-Y", bench.write("users", USERS), "--access", access)

    def by_sasl(user, password):
        return pylibmc.Client([server.address], binary=True, username=user, password=password)

    writer = connect(server.address)
    expect(writer.set("login", f"{USER} {PASSWORD}"), True)
    expect(writer.set("shop:1", "mine"), True)
    reader = by_sasl("bob", "other-secret")
    expect(reader.get_multi(["shop:1", "blog:1"]), {"shop:1": b"mine"})
    expect_error(pylibmc.Error, reader.set, "shop:1", "changed")
    expect(writer.flush_all(), True)
    expect(by_sasl("bob", "other-secret").get("shop:1"), None)
    expect_error(MemcacheClientError, writer.set, "blog:1", "theirs")

    database = bench.folder / "sasldb"
    for user in (USER, "stranger"):
        add_sasl_user(database, user, PASSWORD)
    bench.write("memcached.conf", f"mech_list: cram-md5\nsasldb_path: {database}\n")
    env = {"SASL_CONF_PATH": str(bench.folder)}
    server = bench.server("-S", "-u", "root", "--access", access, env=env)
    expect(by_sasl(USER, PASSWORD).set("shop:1", "mine"), True)
    expect_error(pylibmc.Error, by_sasl(USER, PASSWORD).set, "blog:1", "theirs")
    expect_error(pylibmc.Error, by_sasl("stranger", PASSWORD).get, "shop:1")


def ask_over_udp(port, request):
    frame, request_id = struct.Struct(">HHHH"), 7
    parts, total = {}, 1
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.settimeout(10)
        udp.sendto(frame.pack(request_id, 0, 1, 0) + request, (HOST, port))
        while len(parts) < total:
            datagram = udp.recv(65536)
            reply_id, number, total, _ = frame.unpack_from(datagram)
            expect((reply_id, len(datagram) <= 1400), (request_id, True))
            parts[number] = datagram[frame.size :]
    return b"".join(parts[number] for number in range(total))


def check_udp(bench):
    port = bench.free_port()
    server = bench.server("-U", port, port=port)
    client = connect(server.address)

    # libmemcached only writes over UDP, and waits for no reply.
    run("memccp", "--udp", "--servers", server.address, "--basename", bench.write("note", "hi"))
    expect(wait_for("the value sent over UDP", lambda: client.get("note")), b"hi")

    # memcaslap reads too, and checks each value of its synthetic load.
    load = "--udp --threads=1 --concurrency=1 --execute_number=200 --fixed_size=1000 --verify=1.0"
    report = run("memcaslap", "--servers", server.address, *load.split()).stdout
    counts = {name: int(n) for name, n in re.findall(r"^(\w+): (\d+)$", report, re.MULTILINE)}
    faults = ("get_misses", "verify_misses", "verify_failed", "packet_drop", "udp_timeout")
    expect({name: counts[name] for name in faults}, dict.fromkeys(faults, 0))
    expect(client.stats()[b"get_hits"] > 100, True)

    # Neither tool can read a reply of several datagrams, even from Debian's memcached.
    client.set("long", b"x" * 5000)
    expect(
        ask_over_udp(port, b"get long\r\n"), b"VALUE long 0 5000\r\n%s\r\nEND\r\n" % (b"x" * 5000)
    )


def check_unix_socket(bench):
    path = bench.folder / "cache.sock"
    bench.server(port=path)
    use_pylibmc(pylibmc.Client([str(path)], binary=True))
    client = connect(str(path))
    use_pymemcache_in_bulk(client)
    use_pymemcache(client)


CHECKS = {
    "tls": check_tls,
    "auth-text": check_text_authentication,
    "auth-sasl": check_sasl,
    "auth-sasldb": check_sasldb,
    "auth-rights": check_rights,
    "udp": check_udp,
    "unix-socket": check_unix_socket,
}
