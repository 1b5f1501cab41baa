"""The image that ./run has built: as PID 1, as any user, with a read-only root and no rights."""

import os
import re
import socket
import ssl
import subprocess
import tempfile
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import yaml

PODMAN = ["podman", "--runtime=runc", "--cgroup-manager=cgroupfs", "--events-backend=none"]
CONFINED = "--read-only --read-only-tmpfs=false --cap-drop=all"
OF_THE_HOST = "--network=host --ulimit=nofile=4096 --ulimit=nproc=4096"
NAME = "server"


def podman(*arguments, check=True):
    result = subprocess.run([*PODMAN, *arguments], capture_output=True, text=True, check=False)
    assert result.returncode == 0 or not check, result.stderr
    return result


def ask(request, port=11211, tls=None):
    with socket.create_connection(("127.0.0.1", port), 5) as plain:
        connection = tls.wrap_socket(plain, server_hostname="localhost") if tls else plain
        connection.sendall(f"{request}\r\n".encode())
        return connection.recv(1 << 16).decode().strip()


def wait_for(port):
    for _ in range(200):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.05)
    raise AssertionError(podman("logs", NAME).stderr)


@contextmanager
def container(*arguments, options=(), user="54321:0", port=11211):
    flags = [*CONFINED.split(), *OF_THE_HOST.split(), f"--user={user}", f"--name={NAME}", *options]
    podman("run", "--detach", *flags, "localhost/embercache", *arguments)
    try:
        wait_for(port)
        yield
        podman("stop", "--time=20", NAME)
        assert podman("wait", NAME).stdout.strip() == "0", podman("logs", NAME).stderr
    finally:
        podman("rm", "--force", "--time=0", NAME)


@contextmanager
def volume(path, group):
    """As `fsGroup` leaves one: root's, and only its group may write."""
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, 0, group)
        Path(folder).chmod(0o2770)
        yield f"--volume={folder}:{path}"


def variables(**values):
    return [f"--env=MEMCACHED_{name}={value}" for name, value in values.items()]


def check_the_official_images_arguments():
    for arguments in ([], ["-m", "32"], ["memcached", "-m 32"]):
        with container(*arguments):
            assert "STAT pid 1\r" in ask("stats")
            assert podman("exec", NAME, "pgrep", "memcached").stdout == "1\n"
            assert f"maxbytes {(32 if arguments else 64) << 20}\r" in ask("stats settings")


def check_the_stateful_set():
    page = Path("docs/kubernetes.md").read_text()
    manifest, patch = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)[:2]
    _, stateful_set = yaml.safe_load_all(manifest)
    pod, patched = (
        one["spec"]["template"]["spec"] for one in (stateful_set, yaml.safe_load(patch))
    )
    (spec,), (warm,) = pod["containers"], patched["containers"]
    user, group = pod["securityContext"]["runAsUser"], patched["securityContext"]["fsGroup"]
    probes = [spec[f"{kind}Probe"] for kind in ("liveness", "readiness")]
    stores = {f"set {key} 0 0 4\r\nwarm": "STORED" for key in ("chunk:a", "row:a")}
    lives = [
        (spec, stores),
        (warm, stores),
        (warm, {"mg chunk:a v": "VA 4\r\nwarm", "mg row:a": "EN"}),
    ]
    with volume(warm["volumeMounts"][0]["mountPath"], group) as mount:
        for settings, replies in lives:
            with container(*settings["args"], options=[mount], user=f"{user}:{group}"):
                assert {request: ask(request) for request in replies} == replies
                for probe in probes:
                    url = "http://127.0.0.1:{port}{path}".format(**probe["httpGet"])
                    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
                    assert opener.open(url, timeout=5).status == 200
                podman("exec", NAME, "memcached", "ping")
                assert (
                    podman("exec", NAME, "memcached", "ping", "127.0.0.1:1", check=False).returncode
                    == 1
                )


def check_bitnamis_chart():
    login = "set auth 0 0 10\r\nann s3cret"
    settings = variables(USERNAME="ann", PASSWORD="s3cret", PORT_NUMBER=11300)
    with volume("/cache-state", 1001) as mount:
        options = {"options": [mount, *settings], "user": "1001:1001", "port": 11300}
        for restarts in range(2):
            with container("/run.sh", "-e/cache-state/memory_file", **options):
                assert ask("get a", 11300) == "CLIENT_ERROR unauthenticated"
                podman("exec", NAME, "memcached", "ping")
                with socket.create_connection(("127.0.0.1", 11300), 5) as connection:
                    for request in (login, "add a 0 0 1\r\nx"):
                        connection.sendall(f"{request}\r\n".encode())
                        reply = connection.recv(99)
                assert reply == (b"NOT_STORED\r\n" if restarts else b"STORED\r\n")
                # Its preStop hook. The exec ends with the container, whatever its status.
                podman("exec", NAME, "/usr/bin/pkill", "-10", "memcached", check=False)
                podman("wait", NAME)


def check_no_command_starts_it_without_the_password():
    for entry, arguments in (("memcached", []), ("/run.sh", []), ("sh", ["-c", "exec memcached"])):
        with container(*arguments, options=[f"--entrypoint={entry}", *variables(PASSWORD="x")]):
            assert ask("get a") == "CLIENT_ERROR unauthenticated"


def check_zulips_compose_file():
    script = (
        'echo "zulip@localhost:$MEMCACHED_PASSWORD" >"$MEMCACHED_SASL_PWDB" && exec memcached -S'
    )
    settings = variables(PASSWORD="pw", SASL_PWDB="/home/memcache/memcached-sasl-db")
    options = ["--read-only=false", "--entrypoint=/entrypoint.sh", *settings]
    with container("sh", "-euc", script, options=options, user="11211:11211"):
        assert ask("set auth 0 0 7\r\nroot pw") == "CLIENT_ERROR unauthenticated"
        podman("exec", NAME, "nc", "-z", "127.0.0.1", "11211")


def check_bitnamis_tls():
    with tempfile.TemporaryDirectory() as folder:
        request = (
            "openssl req -x509 -newkey ed25519 -nodes -subj /CN=localhost -keyout key -out chain"
        )
        subprocess.run(request.split(), cwd=folder, check=True, capture_output=True)
        subprocess.run(["chmod", "-R", "a+rX", folder], check=True)
        files = {"TLS_CERT_FILE": "/tls/chain", "TLS_KEY_FILE": "/tls/key"}
        with container(
            options=[f"--volume={folder}:/tls:ro", *variables(TLS_ENABLED="yes", **files)]
        ):
            assert ask("mn", tls=ssl.create_default_context(cafile=f"{folder}/chain")) == "MN"


def check_lokis_chart():
    extended = "--extended=modern,track_sizes,ext_path=/data/file:1G,ext_wbuf_size=16"
    arguments = ["-m 8192", extended, "-I 5m", "-c 16384", "-v", "-u 11211"]
    with (
        volume("/data", 11211) as mount,
        container(*arguments, options=[mount], user="11211:11211"),
    ):
        assert ask("set a 0 0 1\r\nx") == "STORED"


for name, check in list(globals().items()):
    if name.startswith("check_"):
        check()
        print("ok  ", name.removeprefix("check_").replace("_", " "))
