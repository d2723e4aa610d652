"""Twenty loopback hosts with items in proportion to their capacity. The argument is the build folder."""
import resource
import subprocess
import sys
from pathlib import Path

WORK = 15.0  # seconds, with the best fixed limits
LONGEST = 35.0


def compare(build: Path, layout: str, best: str) -> None:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    print("| limits | healthy hosts' items done, s | over the best | worst host's mean latency over unloaded |\n"
          "|---|---|---|---|")
    best_time = 0.0
    for way, title in (("fixed", best), ("destinations", "flyball, a destination for each host"),
                       ("one-limit", "flyball, one shared limit")):
        output = subprocess.run([build / "bench/bench_hosts", layout, way, str(WORK), str(LONGEST)],
                                check=True, stdout=subprocess.PIPE, text=True, timeout=3 * LONGEST).stdout
        took, succeeded, latency, slots = map(float, output.split())
        best_time = best_time or took
        times = f"{took:.1f} | {took / best_time:.2f}"
        if succeeded < 1:
            times = f"{100 * succeeded:.1f} % of them after {LONGEST:.0f} | over {LONGEST / best_time:.1f}"
        which = "" if layout == "one-backend" else f" ({slots:.0f} slot{'' if slots == 1 else 's'})"
        print(f"| {title} | {times} | {latency:.2f}{which} |", flush=True)


if __name__ == "__main__":
    compare(Path(sys.argv[1]), "by-capacity", "fixed at each host's slots")
