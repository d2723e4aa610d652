"""Twenty loopback hosts in front of one backend of 40 slots. The argument is the build folder."""
import sys
from pathlib import Path

from destinations import compare

if __name__ == "__main__":
    compare(Path(sys.argv[1]), "one-backend", "fixed at the backend's slots")
