"""flyball xargs beside GNU xargs and GNU parallel. The argument is the build folder."""
import http.server
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

FLYBALL = [str(Path(sys.argv[1]) / "cli/flyball"), "xargs"]
CORES = len(os.sched_getaffinity(0))


def gnu_xargs(jobs: int) -> list[str]:
    return ["xargs", "-d\n", "-n1", f"-P{jobs}"]


def timed(command: list[str], items: list[str]) -> float:
    began = time.perf_counter()
    subprocess.run(command, input="\n".join(items) + "\n", text=True, check=True,
                   stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    return time.perf_counter() - began


def in_turns(job: list[str], items: list[str], rounds: int) -> tuple[float, float]:
    """The median times of flyball and of xargs at the core count."""
    pairs = [(timed(FLYBALL + job, items), timed(gnu_xargs(CORES) + job, items)) for _ in range(rounds)]
    return statistics.median(pair[0] for pair in pairs), statistics.median(pair[1] for pair in pairs)


def row(work: str, ours: float, peer: str, theirs: float) -> None:
    print(f"| {work} | {ours:.2f} | {peer} | {theirs:.2f} | {ours / theirs:.2f} |", flush=True)


def trivial() -> None:
    items = [str(number) for number in range(5000)]
    ours, theirs = in_turns(["true"], items, 5)
    row("5,000 × `true`", ours, f"`xargs -n1 -P{CORES}`", theirs)
    row("5,000 × `true`", ours, "GNU `parallel`", timed(["parallel", "true"], items))


def compress() -> None:
    programs = [path for path in sorted(Path("/usr/bin").iterdir())
                if not path.is_symlink() and 30_000 < path.stat().st_size < 2_000_000][:500]
    with tempfile.TemporaryDirectory() as folder:
        files = [str(shutil.copyfile(path, Path(folder) / path.name)) for path in programs]
        megabytes = sum(os.path.getsize(file) for file in files) / 1e6
        ours, theirs = in_turns(["gzip", "-9kf"], files, 3)
    row(f"`gzip -9` on {len(files)} programs, {megabytes:.0f} MB", ours, f"`xargs -n1 -P{CORES}`", theirs)


class SlowService(http.server.BaseHTTPRequestHandler):
    """Serves 12 requests at a time, in 400 ms each."""

    slots = threading.Semaphore(12)

    def do_GET(self) -> None:
        with self.slots:
            time.sleep(0.4)
        self.send_response(204)
        self.end_headers()

    def log_message(self, *_: object) -> None:
        pass


class PatientServer(http.server.ThreadingHTTPServer):
    request_queue_size = 1024


def download() -> None:
    with PatientServer(("127.0.0.1", 0), SlowService) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        urls = [f"http://127.0.0.1:{server.server_port}/{number}" for number in range(500)]
        curl = ["curl", "-sf", "--noproxy", "*"]
        sweep = {jobs: timed(gnu_xargs(jobs) + curl, urls) for jobs in (8, 12, 16, 32, 64)}
        ours = timed(FLYBALL + curl, urls)
        server.shutdown()
    best = min(sweep, key=lambda jobs: sweep[jobs])
    row("500 × `curl`", ours, f"`xargs -n1 -P{best}`, the best of {', '.join(map(str, sweep))}", sweep[best])


if __name__ == "__main__":
    print("| jobs | `flyball xargs`, s | against | s | flyball's time over that |\n|---|---|---|---|---|")
    trivial()
    compress()
    download()
