"""Runs the flyball command on the reference traces, for the scripts that fill the docs."""
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def replay(command: str, trace: str, *options: str) -> dict[str, Any]:
    """The build folder is the running script's argument."""
    program = Path(sys.argv[1]) / "cli" / "flyball"
    output = subprocess.run([program, command, DATA / trace, "--json", *options], check=True,
                            stdout=subprocess.PIPE).stdout
    return json.loads(output)
