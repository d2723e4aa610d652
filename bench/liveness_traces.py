"""Prints the tables of planned probes against a fixed period on real availability traces."""
from trace_replays import replay

TRACES = {"university sites": "availability_university_sites.csv",
          "volunteer sites": "availability_volunteer_sites.csv",
          "GPU servers": "availability_gpu_servers.csv"}


def main() -> None:
    print("| trace | nodes | days | failures | `latency_ratio` | `bandwidth_ratio` "
          "| missed, ours (fixed) | time to see a recovery, ours (fixed) |")
    print("|---" * 8 + "|")
    for title, trace in TRACES.items():
        plot = ["--plot", "liveness.svg"] if title == "volunteer sites" else []
        got = replay("liveness", trace, *plot)
        ours, fixed = (got["detectors"][name] for name in ("least_latency", "fixed_period"))
        print(f"| {title} | {got['nodes']} | {got['length_s'] / 86400:.0f} | {got['failures']} "
              f"| {got['latency_ratio']:.2f} | {got['bandwidth_ratio']:.2f} "
              f"| {ours['missed']:.0f} ({fixed['missed']:.0f}) "
              f"| {ours['recovery_latency_s']:.0f} s ({fixed['recovery_latency_s']:.0f} s) |")
    print(f"\n| `latency_ratio` with the paper's estimators | {' | '.join(TRACES)} |")
    print("|---" * 4 + "|")
    for estimator in ("moving-average", "exponential-average", "hybrid"):
        ratios = (replay("liveness", trace, "--estimator", estimator)["latency_ratio"]
                  for trace in TRACES.values())
        print(f"| {estimator} | {' | '.join(f'{ratio:.2f}' for ratio in ratios)} |")


if __name__ == "__main__":
    main()
