"""Twenty loopback hosts with as many items each. The argument is the build folder."""
import sys
from pathlib import Path

from destinations import compare

if __name__ == "__main__":
    compare(Path(sys.argv[1]), "even", "fixed at each host's slots")
