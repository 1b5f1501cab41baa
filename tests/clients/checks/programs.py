"""Clients in other languages. Each is a program in drivers/ that checks its own results."""

from harness import HERE, expect, run

DRIVERS = HERE / "drivers"
PHP = ("php", DRIVERS / "memcached.php")
PHP_SESSIONS = ("php", DRIVERS / "sessions.php")
DALLI = ("ruby", DRIVERS / "dalli_client.rb")
MEMJS = ("node", DRIVERS / "memjs.js")
SPY = ("java", "-cp", "/usr/share/java/spymemcached.jar", DRIVERS / "Spy.java")
PERL = ("perl", DRIVERS / "fast.pl")


def drive(program, server, *arguments):
    # A driver's last word proves that it ran to its end, which an exit status does not.
    expect(run(*program, server.port, *arguments).stdout, "done\n")


def check_both_protocols(bench, program):
    for protocol in ("text", "binary"):
        drive(program, bench.server(), protocol)


CHECKS = {
    "php-memcached": lambda bench: check_both_protocols(bench, PHP),
    "php-sessions": lambda bench: check_both_protocols(bench, PHP_SESSIONS),
    "dalli": lambda bench: drive(DALLI, bench.server()),
    "memjs": lambda bench: drive(MEMJS, bench.server()),
    "spymemcached": lambda bench: check_both_protocols(bench, SPY),
    "perl": lambda bench: drive(PERL, bench.server()),
}
