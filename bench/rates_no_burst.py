"""Stated rates against a private nginx that allows no burst. The argument is the build folder."""
import sys
from pathlib import Path

from rates import compare

if __name__ == "__main__":
    compare(Path(sys.argv[1]), 0)
