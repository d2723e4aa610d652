"""The Redis and PostgreSQL example's sweep. The argument is the build folder."""
import subprocess
import sys
from pathlib import Path

WITH_SERVERS = Path(__file__).resolve().parents[1] / "examples/enrichment/with-servers"

subprocess.run([WITH_SERVERS, Path(sys.argv[1]) / "examples/example_enrichment"], check=True)
