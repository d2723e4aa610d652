"""`flyball run` on the scenarios with phases, with a chart each. The argument is the build folder."""
import json
import subprocess
import sys
from pathlib import Path

FLYBALL = Path(sys.argv[1]) / "cli/flyball"

print("| scenario | phase | threads | tasks/s | others' tasks/s | pages swapped/s | utilisation |\n"
      "|---|---|---|---|---|---|---|")
for name in ("thrashing", "disk-bottleneck", "competitor", "two-instances"):
    got = json.loads(subprocess.run([FLYBALL, "run", name, "--seconds", "45", "--json", "--plot", f"run-{name}.svg"],
                                    check=True, capture_output=True).stdout)
    for phase in got["phases"]:
        print(f"| `{name}` | {phase['what']} | {phase['threads']} | {phase['throughput']:.0f} "
              f"| {phase['others_throughput']:.0f} | {phase['swap_rate']:.0f} | {100 * phase['utilization']:.0f} % |")
