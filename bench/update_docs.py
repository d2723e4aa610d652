"""Fills each <!-- measured: NAME --> block in docs/ with the output of that experiment.

Arguments: the build folder, then the names of blocks or pages (default: all). An experiment is
bench/NAME.py, which is given the build folder, or else a part of bench_experiments.
"""
import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
BLOCK = re.compile(r"<!-- measured: ([\w-]+) -->\n.*?<!-- end -->", re.DOTALL)


def measure(build: Path, name: str) -> str:
    script = HERE / f"{name.replace('-', '_')}.py"
    command = [str(build / "bench/bench_experiments"), name]
    if script.exists():
        command = [sys.executable, "-B", str(script), str(build)]
    print(f"measuring {name}", file=sys.stderr)
    output = subprocess.run(command, cwd=DOCS / "charts", check=True, stdout=subprocess.PIPE,
                            text=True).stdout
    print(output, flush=True)
    return output


def main(build: Path, wanted: set[str]) -> int:
    blocks = [(page, name) for page in sorted(DOCS.glob("*.md"))
              for name in BLOCK.findall(page.read_text())]
    known = {word for page, name in blocks for word in (page.stem, name)}
    if wanted - known:
        print(f"unknown: {' '.join(wanted - known)}; choose from: {' '.join(sorted(known))}",
              file=sys.stderr)
        return 2
    for page, name in blocks:
        if not wanted or wanted & {page.stem, name}:
            block = f"<!-- measured: {name} -->\n{measure(build, name)}<!-- end -->"
            page.write_text(BLOCK.sub(lambda old: block if old[1] == name else old[0],
                                      page.read_text()))
    return 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve(), set(sys.argv[2:])))
