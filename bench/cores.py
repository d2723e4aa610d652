"""Prints the Markdown table of a sweep from one processor to all that the process may use."""
import os
import sys

from results import Result, measure, program_in

COLUMNS = {"fib": "fib(32)", "skynet": "skynet", "sort": "merge sort", "fan_out": "tasks posting tasks",
           "empty": "empty tasks", "loop": "`for_each`"}


def main(program: str) -> None:
    allowed = sorted(os.sched_getaffinity(0))
    counts = sorted({min(2**power, len(allowed)) for power in range(len(allowed).bit_length() + 1)})
    print(f"| processors | {' | '.join(COLUMNS.values())} |")
    print("|---" * (len(COLUMNS) + 1) + "|")
    alone: dict[str, Result] = {}
    for count in counts:
        os.sched_setaffinity(0, allowed[:count])
        results = measure(program, f"^({'|'.join(COLUMNS)})/(flyball|tbb)/")
        alone = alone or results
        cells = (f"{alone[f'{name}/flyball'].wall / results[f'{name}/flyball'].wall:.2f} "
                 f"({results[f'{name}/tbb'].wall / results[f'{name}/flyball'].wall:.2f})" for name in COLUMNS)
        print(f"| {count} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(program_in(sys.argv[1]))
