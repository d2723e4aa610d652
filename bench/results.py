"""Runs bench_tasks, for the scripts that turn its output into tables."""
import json
import os
import statistics
import subprocess
from dataclasses import dataclass

REPETITIONS = int(os.environ.get("REPETITIONS", "11"))


@dataclass
class Result:
    """Medians over the repetitions; times are nanoseconds, per task if the benchmark counts tasks."""

    wall: float
    cpu: float
    counters: dict[str, float]


def program_in(build: str) -> str:
    return os.path.join(build, "bench", "bench_tasks")


def measure(program: str, names: str, repetitions: int = REPETITIONS) -> dict[str, Result]:
    output = subprocess.run(
        [program, "--benchmark_format=json", f"--benchmark_repetitions={repetitions}",
         "--benchmark_enable_random_interleaving", f"--benchmark_filter={names}"],
        check=True, stdout=subprocess.PIPE).stdout
    runs: dict[str, list[dict[str, float]]] = {}
    for run in json.loads(output)["benchmarks"]:
        if run.get("error_occurred"):
            raise SystemExit(f"{run['name']}: {run['error_message']}")
        if run["run_type"] == "iteration":
            runs.setdefault(run["name"].split("/iterations")[0], []).append(run)
    results = {}
    for name, repeats in runs.items():
        median = {key: statistics.median(run[key] for run in repeats)
                  for key, value in repeats[0].items() if isinstance(value, float)}
        tasks = median.get("tasks", 1)
        results[name] = Result(median["real_time"] / tasks, median["cpu_time"] / tasks, median)
    return results
