"""Runs bench_tasks and prints its results as the Markdown table of ratios in the docs."""
import subprocess
import sys

from recursion import ROWS as RECURSIVE
from results import measure, program_in


def peak_memory(program: str, name: str) -> int:
    """In KiB, of a process that runs one benchmark once."""
    # Through GNU time, as a child of this process would start from this process's own peak.
    report = subprocess.run(["time", "-f", "%M", program, f"--benchmark_filter=^{name}/"],
                            check=True, capture_output=True, text=True).stderr
    return int(report.split()[-1])


def main(program: str) -> None:
    results = measure(program, f"-^(idle|{'|'.join(RECURSIVE)})/|observed") | measure(program, "^idle", 1)
    # A difference of a few per cent needs more runs than the machine's changes of pace leave in 11.
    pair = measure(program, "^empty_10x/flyball(_observed)?/", 41)
    results |= {"observed": pair["empty_10x/flyball_observed"], "unobserved": pair["empty_10x/flyball"]}

    def row(title: str, ours: str, peer_title: str, peer: str) -> None:
        a, b = results[ours], results[peer]
        print(f"| {title} | {a.wall:.1f} ({a.cpu:.1f}) | {peer_title} | {b.wall:.1f} ({b.cpu:.1f}) "
              f"| {b.wall / a.wall:.2f} |")

    print("| benchmark | flyball, ns (CPU ns) | against | ns (CPU ns) | flyball's speed |")
    print("|---|---|---|---|---|")
    group = "oneTBB `task_group`"
    row("empty tasks, 1 producer", "empty/flyball", group, "empty/tbb")
    row("empty tasks, 4 producers", "producers/flyball", group, "producers/tbb")
    row("tasks posting tasks", "fan_out/flyball", group, "fan_out/tbb")
    row("`try_post`, 1 producer", "try_post/flyball", "flyball's `post`", "empty/flyball")
    row("`try_post`, 4 producers", "try_post_producers/flyball", "flyball's `post`", "producers/flyball")
    for size in (64, 512):
        title = f"empty tasks, {size} fixed threads"
        row(title, f"empty/flyball_{size}", "Asio, same size", f"empty/asio_{size}")
        row(title, f"empty/flyball_{size}", "flyball, core count", "empty/flyball_cores")
    row("1 µs tasks", "microsecond/flyball", group, "microsecond/tbb")
    row("1 µs tasks", "microsecond/flyball", "flyball, core count", "microsecond/flyball_cores")
    row("`for_each`, 1 µs items", "loop/flyball", "`tbb::parallel_for`", "loop/tbb")
    best = min("empty_10x/flyball_1", "empty_10x/flyball_cores", key=lambda n: results[n].wall)
    row("10 million empty tasks", "empty_10x/flyball", "flyball, best fixed size", best)
    row("10 million empty tasks", "empty_10x/flyball", "flyball, 1 million", "empty/flyball")
    row("the same with trace and metrics", "observed", "flyball without", "unobserved")
    for order in ("ordered", "unordered"):
        peer = min(f"{order}/tbb_few", f"{order}/tbb_many", key=lambda n: results[n].wall)
        row(f"stream of trivial events, {order}", f"{order}/flyball",
            "`tbb::parallel_pipeline`, the better of two token counts", peer)
    row("a stream's mailbox alone", "mailbox/flyball", "`boost::lockfree::queue`", "mailbox/boost")
    row("a worker's spare futures alone", "spares/flyball", "`boost::lockfree::stack`", "spares/boost")
    for state in ("asleep", "awake"):
        for key, title in (("median_ns", "median"), ("p99_ns", "p99")):
            ours, peer = (results[f"{state}/{n}"].counters[key] for n in ("flyball", "asio"))
            print(f"| submit then get, pool {state}, {title} | {ours:.0f} | Asio with a future "
                  f"| {peer:.0f} | {peer / ours:.2f} |")
    idle = results["idle/flyball"]
    print(f"\nAn idle pool used {100 * idle.cpu / idle.wall:.3f} % of a core and woke "
          f"{idle.counters['wake_ups']:.0f} times in 2 s. Peak memory was "
          f"{peak_memory(program, 'empty/flyball') / 1024:.1f} MiB for a million empty tasks and "
          f"{peak_memory(program, 'empty_10x/flyball') / 1024:.1f} MiB for ten million; "
          f"{peak_memory(program, 'ordered/flyball') / 1024:.1f} MiB for a million events through an "
          f"ordered stream and {peak_memory(program, 'ordered_10x/flyball') / 1024:.1f} MiB for ten "
          "million.")


if __name__ == "__main__":
    main(program_in(sys.argv[1]))
