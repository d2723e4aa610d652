"""flyball::kafka beside a plain poll loop. The argument is the build folder."""
import subprocess
import sys
from pathlib import Path

subprocess.run([Path(sys.argv[1]) / "bench/bench_kafka"], check=True)
