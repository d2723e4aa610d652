"""Model-checks the scheduler's protocols, and checks that the models catch the removal of each needed step."""
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HANG = "invalid end state"
BROKEN_RULE = "assertion violated"

# For each model: the steps that can be removed, and what Spin must then find.
MODELS: dict[str, dict[str, str]] = {
    "parking.pml": {"NO_RECHECK": HANG, "NO_CHAIN": HANG, "NO_LOCK_CHECK": HANG, "NO_TURNS": HANG},
    "forks.pml": {"NO_RUNNING_COUNT": HANG, "NO_INNER": HANG, "NO_OUTER_CHECK": HANG,
                  "NO_KEEP": BROKEN_RULE},
    "holds.pml": {"NO_STAY": BROKEN_RULE},
    "hiring.pml": {"NO_SECOND_WAKE": HANG, "NO_TRIAL": HANG},
    "stopping.pml": {"NO_BARRIER": HANG, "NO_LOOSE_END": HANG},
    "starting.pml": {"NO_OVERDUE": HANG, "NO_NEW_ALARM": HANG, "NO_START_COUNT": BROKEN_RULE},
    "turns.pml": {"NO_PATIENCE": HANG, "NO_EXPIRY": BROKEN_RULE, "NO_HOLD_CHECK": BROKEN_RULE},
    "circles.pml": {"NO_GUEST": HANG, "NO_SELF_WAIT": HANG, "NO_DEADLINE_CHECK": BROKEN_RULE,
                    "NO_RECOUNT": BROKEN_RULE, "NO_REFUSAL": HANG, "NO_OVERDRAFT": HANG},
}


def first_error(model: str, removed: str = "") -> str:
    """Returns what Spin finds, or nothing if it has searched every state in vain."""
    defines = [f"-D{removed}"] if removed else []
    # A search that stops at an error takes less time than optimising the verifier would.
    optimisation, hash_bits = ("-O0", 20) if removed else ("-Og", 22)
    with tempfile.TemporaryDirectory() as folder:
        for source in Path(__file__).parent.glob("*.pml"):
            shutil.copy(source, folder)
        for command in (["spin", *defines, "-a", model],
                        ["cc", optimisation, "-w", "-DSAFETY", "-o", "pan", "pan.c"],
                        ["./pan", "-m10000", f"-w{hash_bits}"]):
            output = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    error = re.search(r"pan:1: (.*)", output)
    states = re.search(r"\d+ states, stored", output)
    assert states and "depth too small" not in output, output
    assert error or ("errors: 0" in output and "Search not completed" not in output), output
    print(model, *defines, "errors:", int(bool(error)), states[0], flush=True)
    return error[1] if error else ""


def main() -> None:
    if not shutil.which("spin"):
        print("skipped: spin is not installed")
        sys.exit(77)
    for model, steps in MODELS.items():
        found = first_error(model)
        assert not found, f"{model}: {found}"
        for step, expected in steps.items():
            found = first_error(model, step)
            assert found.startswith(expected), f"{model} -D{step}: {found or 'no error'}"


if __name__ == "__main__":
    main()
