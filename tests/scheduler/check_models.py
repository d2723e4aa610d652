"""Model-checks parking.pml and stopping.pml, and checks that they catch the removal of each needed step."""
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path


def errors(model, *defines):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(Path(__file__).with_name(model), folder)
        for command in (["spin", *defines, "-a", model],
                        ["cc", "-O1", "-w", "-DSAFETY", "-o", "pan", "pan.c"], ["./pan", "-m1000000"]):
            output = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    assert "depth too small" not in output
    count = int(re.search(r"errors: (\d+)", output)[1])
    assert count == 0 or "invalid end state (at" in output, output
    print(model, *defines, "errors:", count, re.search(r"\d+ states, stored", output)[0])
    return count


if not shutil.which("spin"):
    print("skipped: spin is not installed")
    sys.exit(77)
for model, steps in {"parking.pml": ("NO_RECHECK", "NO_CHAIN", "NO_LOCK_CHECK", "NO_TURNS"),
                     "stopping.pml": ("NO_BARRIER", "NO_LOOSE_END")}.items():
    assert errors(model) == 0
    for step in steps:
        assert errors(model, f"-D{step}") > 0
