"""`flyball sweep` on each workload, with a chart each. The argument is the build folder."""
import json
import subprocess
import sys
from pathlib import Path

FLYBALL = Path(sys.argv[1]) / "cli/flyball"

print("| workload | best fixed size | its tasks/s | smallest size with 95 % | flyball's size | its share of the best "
      "| its utilisation |\n|---|---|---|---|---|---|---|")
for name in ("cpu", "memory", "disk", "network", "lock"):
    got = json.loads(subprocess.run([FLYBALL, "sweep", name, "--json", "--plot", f"sweep-{name}.svg"],
                                    check=True, capture_output=True).stdout)
    print(f"| `{name}` | {got['best_threads']} | {got['best_throughput']:.0f} | {got['knee_threads']} "
          f"| {got['threads']} | {100 * got['share_of_best']:.0f} % | {100 * got['utilization']:.0f} % |")
