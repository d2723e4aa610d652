"""Prints the Markdown table of fork-join programs against oneTBB."""
import sys

from results import measure, program_in

ROWS = {
    "fib": "fib(32), a group for each call",
    "fib_fixed": "the same on a fixed pool of the core count",
    "small_trees": "2,000 times fib(15), one after another",
    "skynet": "skynet: ten children a node, a million leaves",
    "queens": "12 queens, a task for each placement",
    "sort": "merge sort of 4 million numbers, leaves of 2,048",
    "product": "product of matrices of order 1,024, leaves of order 32",
    "rounds_2": "25,000 rounds of four 2 µs children",
    "rounds_50": "1,000 rounds of four 50 µs children",
    "future_tree": "fib(30) through futures",
    "submits": "a million `submit`s from outside, then their `get`s",
}


def main(program: str) -> None:
    print("| program | flyball, ms (CPU ms) | oneTBB, ms (CPU ms) | flyball's speed |")
    print("|---|---|---|---|")
    # A process for each, so that none finds the heap as another has left it.
    for name, title in ROWS.items():
        results = measure(program, f"^{name}/")
        ours, peer = results[f"{name}/flyball"], results[f"{name}/tbb"]
        times = (f"{one.wall / 1e6:.1f} ({one.cpu / 1e6:.0f})" for one in (ours, peer))
        print(f"| {title} | {' | '.join(times)} | {peer.wall / ours.wall:.2f} |")


if __name__ == "__main__":
    main(program_in(sys.argv[1]))
