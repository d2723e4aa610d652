"""What the tests of the command share. The first argument of each is the program."""
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import unittest
from pathlib import Path

FLYBALL = os.path.abspath(sys.argv.pop(1))
FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"

# The command leaves these ignored if they are, as they may be under nohup or in the background.
for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTSTP):
    signal.signal(number, signal.SIG_DFL)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.01)


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


class CommandTest(unittest.TestCase):
    """Each test runs in an empty folder."""

    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)

    def flyball(self, *words, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "input": b"", **options}
        return subprocess.run([FLYBALL, *words], cwd=self.folder, timeout=200, **options)

    def start(self, *words, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
        process = subprocess.Popen([FLYBALL, *words], cwd=self.folder, **options)
        self.addCleanup(process.__exit__, None, None, None)
        self.addCleanup(process.kill)
        return process

    def answer(self, line):
        got = self.flyball(*line.split(), "--json")
        self.assertEqual(got.returncode, 0, got.stderr)
        return json.loads(got.stdout)

    def assert_refused(self, words, cause, **options):
        with self.subTest(words):
            got = self.flyball(*(words.split() if isinstance(words, str) else words), **options)
            self.assertEqual((got.returncode, got.stderr.count(b"\n")), (2, 1), got.stderr)
            self.assertIn(cause.encode(), got.stderr)


def numbers(count):
    return b"".join(b"%d\n" % n for n in range(count))


def shell(script):
    """The item is $0."""
    return ["sh", "-c", script]


class Xargs(CommandTest):
    def xargs(self, items, *words, status=0, **options):
        got = self.flyball("xargs", *words, input=items, **options)
        self.assertEqual(got.returncode, status, got.stderr)
        return got.stdout

    def begin(self, items, *words, **options):
        (self.folder / "items").write_bytes(items)
        return self.start("xargs", "-a", "items", *words, **options)

    def read(self, name):
        path = self.folder / name
        return path.read_text().split() if path.exists() else []
