"""A pool with default options beside fixed sizes, on private PostgreSQL and nginx servers.

Arguments: the build folder, then words that choose cases by their titles (default: all).
"""
import os
import pwd
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

CORES = len(os.sched_getaffinity(0))
GUESSES = (CORES, 64)
FIRST_SIZES = (2, 4, 8, 16, 32, 64)
BISECTIONS = 4  # enough to find the exact size between 16 and 32
NEAR_BEST = 0.97
MOST_FAILED = 0.02

# In seconds. A case has at most 11 sweep runs, so it takes about 36 s and the table under 4 minutes.
WARM_UP = 0.4  # for a fixed pool to connect and use up a rate limit's burst
WARM_UP_PER_THREAD = 0.025  # if that is longer: a busy PostgreSQL is slow to let clients in
SWEEP_RUN = 1.0
BEST_RUN = 2.0
TUNED_RUN = 15.0
PATIENCE = 30.0  # for a server to start or stop, or the client to end


@dataclass(frozen=True)
class Target:
    """What the client is to send, and where."""

    protocol: str
    address: str
    request: str
    environment: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Result:
    rate: float  # successes per second
    latency: float  # their mean, in seconds
    failed: float  # as a share of all requests
    last_error: str

    @property
    def acceptable(self) -> bool:
        return self.rate > 0 and self.failed <= MOST_FAILED


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="flyball-") as folder:
        if os.geteuid() == 0:
            shutil.chown(folder, "nobody")
        yield Path(folder)


def confined(command: list[str]) -> list[str]:
    """Never as root, which PostgreSQL refuses, and interrupted even if this script is killed."""
    user = []
    if os.geteuid() == 0:
        nobody = pwd.getpwnam("nobody")
        user = [f"--reuid={nobody.pw_uid}", f"--regid={nobody.pw_gid}", "--clear-groups"]
    return ["setpriv", *user, "--pdeathsig=INT", *command]


@contextmanager
def serving(command: list[str], folder: Path, ready: Callable[[], bool]) -> Iterator[None]:
    """Runs a server that stays in the foreground and shuts down on SIGINT."""
    log = folder / "server.log"
    with log.open("w") as output:
        server = subprocess.Popen(confined(command), cwd=folder, stdin=subprocess.DEVNULL,
                                  stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + PATIENCE
        while not ready():
            if server.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{command[0]} did not start:\n{log.read_text()}")
            time.sleep(0.02)
        yield
    finally:
        server.send_signal(signal.SIGINT)
        try:
            server.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            server.kill()
            server.wait()


def postgres_programs() -> Path:
    installed = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    newest = max(installed, key=lambda path: float(path.parts[-3]), default=None)
    if newest:
        return newest.parent
    return Path(subprocess.check_output(["pg_config", "--bindir"], text=True).strip())


@contextmanager
def postgres(request: str, schema: str = "", max_connections: int = 150) -> Iterator[Target]:
    programs = postgres_programs()
    port = free_port()
    password = secrets.token_hex(16)
    address = (f"hostaddr=127.0.0.1 port={port} user=flyball dbname=postgres "
               "sslmode=disable gssencmode=disable")
    target = Target("postgres", address, request, {"PGPASSWORD": password})

    def ready() -> bool:
        return subprocess.run([programs / "pg_isready", "-q", "-d", address]).returncode == 0

    with scratch_folder() as folder:
        (folder / "password").write_text(password)
        (folder / "password").chmod(0o644)  # only the server's user can enter the folder
        # With SCRAM, 64 logins would take the processor for longer than the warm-up.
        subprocess.run(confined([str(programs / "initdb"), "-D", "data", "-U", "flyball", "-A", "md5",
                                 "--pwfile=password", "--no-sync", "--no-locale"]),
                       cwd=folder, check=True, stdout=subprocess.DEVNULL)
        with serving([str(programs / "postgres"), "-D", "data", "-h", "127.0.0.1", "-p", str(port),
                      "-k", "", "-c", f"max_connections={max_connections}", "-c", "fsync=off"],
                     folder, ready):
            subprocess.run([programs / "psql", "-Xq", "-d", address, "-c", schema], check=True,
                           env=os.environ | target.environment)
            yield target


@contextmanager
def nginx(zone: str, limit: str, service_time: float) -> Iterator[Target]:
    program = shutil.which("nginx") or "/usr/sbin/nginx"
    built_with = subprocess.run([program, "-V"], check=True, capture_output=True, text=True).stderr
    modules = re.search(r"--modules-path=(\S+)", built_with)
    port = free_port()
    temporary = " ".join(f"{use}_temp_path {use};"
                         for use in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    with scratch_folder() as folder:
        (folder / "nginx.conf").write_text(f"""
            load_module {modules[1] if modules else "modules"}/ngx_http_echo_module.so;
            daemon off;
            master_process off;
            pid nginx.pid;
            error_log stderr crit;
            events {{ worker_connections 2048; }}
            http {{
              access_log off;
              keepalive_requests 1000000;
              {temporary}
              {zone};
              server {{
                listen 127.0.0.1:{port};
                location / {{ {limit}; echo_sleep {service_time}; echo done; }}
              }}
            }}""")
        (folder / "nginx.conf").chmod(0o644)
        # nginx writes its process id once it is listening.
        with serving([program, "-p", str(folder), "-c", "nginx.conf", "-e", "stderr"], folder,
                     (folder / "nginx.pid").exists):
            yield Target("http", f"http://127.0.0.1:{port}", "/")


CASES: dict[str, Callable[[], AbstractContextManager[Target]]] = {
    # One transaction: 12 ms without a lock, then 6 ms with that of the next row in turn.
    "PostgreSQL, updates of 4 hot rows": lambda: postgres(
        "SELECT pg_sleep(0.012);"
        "UPDATE stock SET sold = sold + 1 WHERE item = (SELECT nextval('orders') % 4);"
        "SELECT pg_sleep(0.006)",
        schema="CREATE SEQUENCE orders;"
               "CREATE TABLE stock AS SELECT generate_series(0, 3) AS item, 0 AS sold"),
    "PostgreSQL, `max_connections` 18": lambda: postgres("SELECT pg_sleep(0.025)", max_connections=18),
    "PostgreSQL, reads that use the processor": lambda: postgres(
        "SELECT count(*) FROM notes WHERE body LIKE '%abc%'",
        schema="CREATE TABLE notes AS SELECT md5(n::text) AS body FROM generate_series(1, 15000) n;"
               "ANALYZE notes"),
    "nginx, `limit_req` refuses above 550 a second": lambda: nginx(
        "limit_req_zone $binary_remote_addr zone=rate:64k rate=550r/s",
        "limit_req zone=rate burst=24 nodelay", service_time=0.04),
    # The burst has room for as many requests as a pool with default options can send at once.
    "nginx, `limit_req` delays above 250 a second": lambda: nginx(
        "limit_req_zone $binary_remote_addr zone=rate:64k rate=250r/s",
        "limit_req zone=rate burst=1024", service_time=0.045),
    "nginx, `limit_conn` 14": lambda: nginx(
        "limit_conn_zone $binary_remote_addr zone=slots:64k", "limit_conn slots 14", service_time=0.02),
}


def measure(client: Path, target: Target, threads: int, warm_up: float, length: float) -> Result:
    """With 0 threads the pool tunes itself."""
    output = subprocess.run(
        [client, target.protocol, target.address, target.request, *map(str, (threads, warm_up, length))],
        env=os.environ | target.environment, check=True, stdout=subprocess.PIPE, text=True,
        timeout=warm_up + length + PATIENCE).stdout
    figures, _, last_error = output.partition("\n")
    rate, latency, failed = map(float, figures.split())
    return Result(rate, latency, failed, last_error.strip())


def best_size(runs: dict[int, Result]) -> int:
    rates = {size: run.rate for size, run in runs.items() if run.acceptable}
    if not rates:
        sys.exit(f"every fixed size failed: {runs[min(runs)].last_error}")
    return min(size for size, rate in rates.items() if rate >= NEAR_BEST * max(rates.values()))


def next_size(runs: dict[int, Result]) -> int | None:
    """Halfway from the best size up to one that fails, or else down to the next that was tried."""
    best = best_size(runs)
    above = min((size for size in runs if size > best), default=best)
    below = max((size for size in runs if size < best), default=0)
    if above - best > 1 and not runs[above].acceptable:
        return (best + above) // 2
    return (below + best) // 2 if best - below > 1 else None


def percent(share: float, decimals: int = 0) -> str:
    return f"{100 * share:.{decimals}f} %"


def compare(client: Path, target: Target) -> list[str]:
    """The cells of a row, after its title."""
    def fixed(size: int, length: float) -> Result:
        return measure(client, target, size, max(WARM_UP, size * WARM_UP_PER_THREAD), length)

    runs = {size: fixed(size, SWEEP_RUN) for size in sorted({*FIRST_SIZES, *GUESSES})}
    for _ in range(BISECTIONS):
        if size := next_size(runs):
            runs[size] = fixed(size, SWEEP_RUN)
    # The winner is measured afresh and for longer. It may have been lucky, or so little over a rate
    # limit that the burst outlasted the sweep's run.
    while True:
        size = best_size(runs)
        best = runs[size] = fixed(size, BEST_RUN)
        if best.acceptable:
            break
    tuned = measure(client, target, 0, 0, TUNED_RUN)

    cells = [str(size), percent(tuned.rate / best.rate), f"{tuned.latency / best.latency:.2f}",
             percent(tuned.failed, 1)]
    for guess in GUESSES:
        cells += [percent(runs[guess].rate / best.rate), percent(runs[guess].failed, 1)]
    return cells


def main(build: Path, words: list[str]) -> None:
    client = build / "bench/bench_server_client"
    if not client.exists():
        sys.exit(f"{client} is missing; building it needs libpq and cpp-httplib")
    titles = [title for title in CASES if not words or any(word in title for word in words)]
    if not titles:
        sys.exit(f"no such case; choose from: {'; '.join(CASES)}")
    for number in (signal.SIGTERM, signal.SIGHUP):  # unwind, to delete the scratch folder
        signal.signal(number, lambda received, _: sys.exit(128 + received))

    columns = ["case", "best fixed size", "flyball's share of its successes", "latency over the best's",
               "failed"]
    for guess in GUESSES:
        columns += [f"{guess} threads: share", "failed"]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for title in titles:
        with CASES[title]() as target:
            print(f"| {title} | {' | '.join(compare(client, target))} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
