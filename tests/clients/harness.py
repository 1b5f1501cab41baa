"""What a check works with: a scratch folder, processes on loopback, and assertions."""

import os
import socket
import subprocess
import tempfile
import time
import traceback
from dataclasses import dataclass
from pathlib import Path

HOST = "127.0.0.1"
HERE = Path(__file__).resolve().parent


class CheckError(Exception):
    """A check saw something wrong, and the message says all there is to say."""


def brief(value, limit=400):
    text = repr(value)
    if len(text) <= limit:
        return text
    return f"{text[: limit // 2]} ...{len(text) - limit} more... {text[-limit // 2 :]}"


def expect(actual, wanted):
    if actual != wanted:
        caller = traceback.extract_stack(limit=2)[0]
        raise CheckError(
            f"{Path(caller.filename).name}:{caller.lineno}: {caller.line}\n"
            f"  wanted {brief(wanted)}\n  got    {brief(actual)}"
        )


def expect_error(kind, call, *args):
    try:
        result = call(*args)
    except kind:
        return
    raise CheckError(f"{call.__name__}{brief(args)} gave {brief(result)}, not an error")


def wait_for(what, probe, seconds=10):
    """Returns the first true result of `probe`."""
    deadline = time.monotonic() + seconds
    while not (result := probe()):
        if time.monotonic() > deadline:
            raise CheckError(f"waited {seconds} s for {what}")
        time.sleep(0.05)
    return result


def run(*command, statuses=(0,), stdin=""):
    """Runs a program to its end, which must be one of `statuses`."""
    words = [str(word) for word in command]
    done = subprocess.run(words, input=stdin.encode(), capture_output=True, timeout=60, check=False)
    # Decoded here because text mode would turn the protocol's CRLF into LF.
    done.stdout = done.stdout.decode(errors="replace")
    done.stderr = done.stderr.decode(errors="replace")
    if done.returncode not in statuses:
        output = done.stdout + done.stderr
        raise CheckError(f"{' '.join(words)} exited with {done.returncode}\n{output}")
    return done


def accepts(address):
    """Whether something listens on a loopback port or a Unix socket."""
    on_tcp = isinstance(address, int)
    with socket.socket(socket.AF_INET if on_tcp else socket.AF_UNIX) as probe:
        return probe.connect_ex((HOST, address) if on_tcp else str(address)) == 0


@dataclass
class Daemon:
    process: subprocess.Popen
    port: int | Path
    log: Path
    killed: bool = False

    @property
    def address(self):
        return f"{HOST}:{self.port}"

    def kill(self):
        self.killed = True
        self.process.kill()
        self.process.wait()


class Bench:
    """Owns one check's processes and files, and removes both when the check ends."""

    def __init__(self, binary):
        self.binary = binary
        # Given to every server that is the binary under test.
        self.flags = []
        self._scratch = tempfile.TemporaryDirectory(prefix="clients-")
        self.folder = Path(self._scratch.name)
        self._daemons = []
        self._ports = set()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for daemon in self._daemons:
            daemon.kill()
        self._scratch.cleanup()

    def free_port(self):
        # The kernel may offer a port again before its first taker has bound it.
        while True:
            with socket.socket() as probe:
                probe.bind((HOST, 0))
                port = probe.getsockname()[1]
            if port not in self._ports:
                self._ports.add(port)
                return port

    def write(self, name, text):
        path = self.folder / name
        path.write_text(text)
        path.chmod(0o600)
        return path

    def daemon(self, command, port, env=None):
        """Starts `command` and waits until it listens on `port`."""
        log = self.folder / f"{Path(command[0]).name}-{len(self._daemons)}.log"
        with log.open("wb") as output:
            process = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=os.environ | (env or {}),
            )
        daemon = Daemon(process, port, log)
        self._daemons.append(daemon)
        wait_for(f"{command[0]} to listen", lambda: process.poll() is not None or accepts(port))
        self.expect_no_crash()
        return daemon

    def server(self, *flags, binary=None, port=None, env=None):
        """Starts the binary under test, or another. A path as `port` means a Unix socket."""
        port = port or self.free_port()
        listen = ["-s", port] if isinstance(port, Path) else ["-l", HOST, "-p", port]
        user = ["-u", "root"] if os.geteuid() == 0 else []
        flags = flags if binary else [*self.flags, *flags]
        return self.daemon([binary or self.binary, *listen, *user, *flags], port, env)

    def expect_no_crash(self):
        for daemon in self._daemons:
            if not daemon.killed and (status := daemon.process.poll()) is not None:
                raise CheckError(f"{' '.join(daemon.process.args)} exited with {status}")

    def logs(self):
        return "".join(
            f"{daemon.log.stem}: {line}\n"
            for daemon in self._daemons
            for line in daemon.log.read_text(errors="replace").splitlines()[-10:]
        )
