"""Model-checks parking.pml, and checks that it catches the removal of each needed step."""
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path


def errors(*defines):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(Path(__file__).with_name("parking.pml"), folder)
        for command in (["spin", *defines, "-a", "parking.pml"],
                        ["cc", "-O1", "-w", "-DSAFETY", "-o", "pan", "pan.c"], ["./pan", "-m1000000"]):
            output = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    assert "depth too small" not in output
    count = int(re.search(r"errors: (\d+)", output)[1])
    assert count == 0 or "invalid end state (at" in output, output
    print(defines or "the protocol", "errors:", count, re.search(r"\d+ states, stored", output)[0])
    return count


if not shutil.which("spin"):
    print("skipped: spin is not installed")
    sys.exit(77)
assert errors() == 0
for step in ("NO_RECHECK", "NO_CHAIN", "NO_LOCK_CHECK"):
    assert errors(f"-D{step}") > 0
