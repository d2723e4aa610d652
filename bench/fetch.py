"""The libcurl example's sweep against nginx. The argument is the build folder."""
import subprocess
import sys
from pathlib import Path

WITH_NGINX = Path(__file__).resolve().parents[1] / "examples/fetch/with-nginx"

subprocess.run([WITH_NGINX, Path(sys.argv[1]) / "examples/example_fetch", "--sweep"], check=True)
