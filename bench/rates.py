"""Stated rates against a private nginx whose limit_req has the same rate. The argument is the build folder."""
import subprocess
import sys
import tempfile
from pathlib import Path

from real_servers import nginx, percent

# In seconds.
LENGTH = 9.0
OVERTIME = 1.0  # for the last requests that count to end
SERVICE_TIME = 0.02
FLYBALL_BURST = 0.02  # the default
NGINX_BURST = 0.1

# The title, the client's mode, the number of paths, and the rates for each path.
CASES = [("a pool", "pool", 1, (10, 1000)), ("each of 4 destinations", "destinations", 4, (10, 250)),
         ("a limiter", "limiter", 1, (10, 1000)), ("`flyball xargs --rate` with `curl`", "xargs", 1, (10, 50))]

Request = tuple[float, bool]  # when it started, and whether it succeeded


def from_library(build: Path, mode: str, origin: str, rate: int, paths: int) -> list[Request]:
    output = subprocess.run([build / "bench/bench_rate_client", mode, origin, str(rate), str(paths),
                             str(LENGTH + OVERTIME)], check=True, stdout=subprocess.PIPE, text=True).stdout
    return [(float(started), status == "200") for started, status in map(str.split, output.splitlines())]


def from_xargs(build: Path, origin: str, rate: int) -> list[Request]:
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        subprocess.run(["timeout", str(LENGTH + OVERTIME), build / "cli/flyball", "xargs", "--rate", f"{rate}/s",
                        "--joblog", log, "curl", "-qsf", "--noproxy", "*"],
                       input=f"{origin}/0\n" * int(2 * LENGTH * rate), text=True, stdout=subprocess.DEVNULL)
        rows = [line.split("\t") for line in log.read_text().splitlines()[2:]]
    return [(float(row[1]), row[4:6] == ["exit", "0"]) for row in rows]


def cells(requests: list[Request], rate: int, paths: int) -> str:
    """The allowance is what the rate and flyball's burst permit, from the first start on."""
    first = min(started for started, _ in requests)
    counted = [(started - first, succeeded) for started, succeeded in requests if started - first < LENGTH]
    successes = [started for started, succeeded in counted if succeeded]
    whole = len(successes) / (paths * (rate * LENGTH + (rate * FLYBALL_BURST if rate > 10 else 0)))
    late = sum(started >= LENGTH / 2 for started in successes) / (paths * rate * LENGTH / 2)
    return f"{len(counted) - len(successes):,} of {len(counted):,} | {percent(whole, 1)} | {percent(late, 1)}"


def compare(build: Path, nginx_burst: float) -> None:
    print("| rate stated for | a second | nginx's `burst` | refused | allowance used, from a cold start "
          "| in the second half |\n|---|---|---|---|---|---|")
    for title, mode, paths, rates in CASES:
        for rate in rates:
            burst = round(rate * nginx_burst)
            with nginx(f"limit_req_zone $uri zone=rate:64k rate={rate}r/s",
                       "limit_req zone=rate" + (f" burst={burst} nodelay" if burst else ""), SERVICE_TIME) as target:
                requests = (from_xargs(build, target.address, rate) if mode == "xargs"
                            else from_library(build, mode, target.address, rate, paths))
            print(f"| {title} | {rate:,} | {burst} | {cells(requests, rate, paths)} |", flush=True)


if __name__ == "__main__":
    compare(Path(sys.argv[1]), NGINX_BURST)
