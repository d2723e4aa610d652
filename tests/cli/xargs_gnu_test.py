"""flyball xargs --gnu beside the installed GNU xargs. FLYBALL_GNU_CASES sets the number of random cases."""
import os
import random
import shutil
import subprocess
import sys
import unittest

from harness import FLYBALL, Xargs, numbers, shell

if not shutil.which("xargs") or b"GNU" not in subprocess.run(["xargs", "--version"], capture_output=True).stdout:
    print("GNU xargs is not installed")
    sys.exit(77)

PIECES = [b"a", b"b", b"cd", b"efghijk", b"END", b"{}", b"%", b",", b"\xc3\xa9\xff", b"F"] * 3 + [b" ", b"\n"] * 9 + [
    b"\t", b"\r", b"\f", b"\\", b"\\ ", b"\\\n", b"''", b'""', b"'x y'", b'"it\'s"', b"'\\'", b"\xef\xbb\xbf"]
OPTIONS = [["-n1"], ["-n", "2"], ["--max-args=3"], ["-L1"], ["-L", "2"], ["-l"], ["--max-lines=3"], ["-I{}"], ["-I", "%"],
           ["-i"], ["--replace=%"], ["-0"], ["-d,"], ["-d", "\\n"], ["--delimiter=\\x20"], ["-E", "END"], ["-eEND"], ["--eof"],
           ["-r"], ["--no-run"], ["-x"], ["-rx"]]
COMMANDS = [[], ["printf", "<%s>"], ["echo", "x{}y{}", "{.}", ":::", "%"], ["sh", "show"], ["sh", "show", "{}", "%"]]


class Gnu(Xargs):
    def agree(self, items, *words):
        with self.subTest(items=items[:200], words=words):
            theirs = subprocess.run(["xargs", *words], input=items, capture_output=True, cwd=self.folder)
            ours = self.flyball("xargs", "--gnu", "-P1", *words, input=items)
            self.assertEqual((ours.returncode, ours.stdout), (theirs.returncode, theirs.stdout), (ours.stderr, theirs.stderr))

    def test_random_input_and_options(self):
        (self.folder / "show").write_text('printf "[%s]" "$@"; echo; [ "$1" != F ]')
        for seed in range(int(os.environ.get("FLYBALL_GNU_CASES", 100))):
            draw = random.Random(seed)
            options = [word for option in draw.sample(OPTIONS, draw.randint(0, 3)) for word in option]
            pieces = PIECES + [b"'", b'"'] * (draw.random() < 0.2)
            if "-0" in options and not any(word.startswith(("-d", "--d")) for word in options):
                pieces += [b"\0"] * 12
            command = draw.choice(COMMANDS)
            # Where the marker of -I is not used, GNU xargs allows its first line more than the others.
            if draw.random() < 0.3 and ("%" in command or not any(word.startswith(("-I", "-i", "--rep")) for word in options)):
                options += ["-s", str(draw.randint(1, 60))]
            self.agree(b"".join(draw.choices(pieces, k=draw.choice([0, 2, 5, 12, 30]))), *options, *command)

    def test_command_lines_fill_alike(self):
        self.agree(numbers(60_000), *shell("echo $#"))
        self.agree(numbers(60_000), "-s", "200000", *shell("echo $#"))
        self.agree(b"a " + b"x" * 140_000 + b" b")

    def test_exit_statuses(self):
        (self.folder / "plain").touch()
        for items in (b"0 1 0", b"126 127 0", b"0 255 0", b"0 kill 0", b"1 255 0"):
            self.agree(items, "-n1", *shell("echo $0; [ $0 != kill ] || kill $$; exit $0"))
        for words in (["./missing"], ["./plain"], ["-I{}", "{}"], ["--nonsense"], ["-n0"], ["-n"], ["-d", "ab"], ["-a", "missing"]):
            self.agree(b"true\n", *words)

    def test_with_an_argument_file_the_job_has_standard_input(self):
        (self.folder / "items").write_text("-\n")
        self.agree(b"passed on\n", "-a", "items", "cat")

    def test_the_name_xargs_chooses_it(self):
        (self.folder / "xargs").symlink_to(FLYBALL)
        got = subprocess.run([self.folder / "xargs", "-k", "-n2", "printf", "[%s]"], input=b"a 'b c' d", capture_output=True)
        self.assertEqual(got.stdout, b"[a][b c][d]")


unittest.main()
