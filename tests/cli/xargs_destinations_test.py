"""flyball xargs with destinations and rates."""
import os
import signal
import socket
import subprocess
import time
import unittest
from pathlib import Path

import harness
from harness import shell, wait_until

BY_LETTER = ["--by", "^[a-z]"]
# Once the burst is used, nothing else starts while a test lasts.
STALLED = [["--rate", "1/h,burst=2"], ["-P8", "--rate", "1/h,burst=2"], [*BY_LETTER, "--rate", "1/h,burst=2"],
           [*BY_LETTER, "--rate-each", "1/h"]]


def lines(items):
    return "".join(f"{item}\n" for item in items).encode()


class Xargs(harness.Xargs):
    """With lists of items, and of lines printed."""

    def xargs(self, items, *words, status=0):
        return super().xargs(lines(items), *words, status=status).decode().splitlines()

    def begin(self, items, *words, **options):
        (self.folder / "ran").unlink(missing_ok=True)
        return super().begin(lines(items), *words, **options)

    def keys(self, items, *words):
        return [line.rpartition("  # ")[2] for line in self.xargs(items, "--dry-run", *words)]


class Keys(Xargs):
    def test_hosts(self):
        wanted = {"http://a.test/x": "a.test:80", "HTTPS://A.Test./x": "a.test:443", "https://a.test:0443": "a.test:443",
                  "http://a.test:/": "a.test:80", "http://me:p@ss@a.test:81?b@c": "a.test:81", "//a.test#x": "a.test",
                  "odd+x://a.test/": "a.test", "http://[0:0::1]/": "[::1]:80", "ssh://me@[FE80::1%25e]:2/": "[fe80::1%25e]:2",
                  "me@Box": "box", "me@box:2024": "box", "me@box:/x//y": "box", "box:pic@2x.png": "box", "box": "box",
                  "box:8080/x?to=http://b/": "box:8080", "me@[::1]:x": "[::1]", "::1": "[::1]", "me@::1": "[::1]",
                  " http://a.test out": "a.test:80", "file:///x": "(none)", "/x": "(none)", "@": "(none)",
                  "http://": "(none)", "http://[": "[:80", "http://a:99999": "a"}
        self.assertEqual(dict(zip(wanted, self.keys(wanted, "--by-host"))), wanted)

    def test_patterns(self):
        items = ["t=12 x", "t= y", "z"]
        self.assertEqual(self.keys(items, "--by", "t=([0-9]+)"), ["12", "(none)", "(none)"])
        self.assertEqual(self.keys(items, "--by", "t=[0-9]*"), ["t=12", "t=", "(none)"])
        self.assertEqual(self.keys(items, "--by", "(x)|z"), ["x", "(none)", "(none)"])
        self.assertEqual(self.flyball("xargs", "-0", "--dry-run", "--by", ".*", input=b"a\nb").stdout[-8:], b"  # a?b\n")

    def test_long_keys_stay_apart(self):
        items = ["ab" * 50_000 + end for end in "xyx"]
        for words in (["--by", "^((a|b)*.)"], ["--by-host"]):
            first, second, third = self.keys(items, *words)
            self.assertTrue(first == third != second and len(first) <= 1024)
            self.assertEqual(self.xargs(items, "-k", *words), items)

    def test_refuses_bad_usage(self):
        for rate in ("10", "10/", "/s", "0/s", "-1/s", "nan/s", "inf/s", "1/0s", "1/2", "1/day", "1/.5.s", "1/s/s", ""):
            self.assert_refused(["xargs", "--rate", rate], "--rate must be a rate above 0")
        for words, cause in [("--rate 1e-300/s", "one a year"), ("--rate 1e300/ns", "one a year"),
                             ("--rate 1/s,5", "burst=N"), ("--rate 1/s,burst=0", "the burst of --rate"),
                             ("--by-host --rate-each 3", "--rate-each must"), ("--rate-each 1/s", "needs --by"),
                             ("--by (", "regular expression"), ("--by \\d+", "[0-9]"), (["--by", ""], "--by must"),
                             ("--by x --by-host", "cannot be used"), ("--by x --state s", "cannot be used"),
                             ("--rate 1/s --restart auto", "cannot be used")]:
            self.assert_refused(["xargs", *(words.split() if isinstance(words, str) else words)], cause)


class Jobs(Xargs):
    def test_a_job_has_one_destination(self):
        items = "a1 b1 c1 b2 a2 a3 b3".split()
        self.assertEqual(sorted(self.xargs(items, *BY_LETTER, "-n2")), ["a1 a2", "a3", "b1 b2", "b3", "c1"])
        self.assertEqual(self.xargs(items, *BY_LETTER, "-n2", "-k"), ["a1", "b1 b2", "c1", "a2 a3", "b3"])
        many = [str(number) for number in range(5000)]
        self.assertEqual(self.keys(many, "--by", ".*", "-n2"), many)

    def test_a_stuck_destination_holds_up_no_other(self):
        items = [f"a{n}" for n in range(9000)] + [f"b{n}" for n in range(20)]
        runner = self.begin(items, *BY_LETTER, *shell("case $0 in a*) exec sleep 1000;; esac; echo $0 >>ran"))
        wait_until(lambda: len(self.read("ran")) == 20)
        runner.send_signal(signal.SIGINT)
        self.assertEqual(runner.wait(), -signal.SIGINT)

    def test_a_fixed_number_bounds_all_destinations_together(self):
        self.xargs([f"{key}{n}" for n in range(3) for key in "abcdefgh"], *BY_LETTER, "-P2",
                   *shell("echo 1 >>ran; sleep 0.02; echo -1 >>ran"))
        steps = [int(step) for step in self.read("ran")]
        self.assertLessEqual(max(sum(steps[:end]) for end in range(len(steps))), 2)

    def test_a_slow_reader_bounds_the_output_that_waits(self):
        runner = self.begin(["a"] * 3000, *BY_LETTER, "-P2", *shell("echo x >>ran; exec head -c 60000 /dev/zero"))
        wait_until(lambda: len(self.read("ran")) >= 270)
        time.sleep(0.5)
        self.assertLess(len(self.read("ran")), 300)
        runner.stdout.close()
        self.assertEqual(runner.wait(), -signal.SIGPIPE)


class Rates(Xargs):
    def test_starts_and_retries_keep_to_the_rate(self):
        for words in (["--rate", "20/s"], ["--rate", "1/50ms", *BY_LETTER], ["--rate-each", "1200/m", *BY_LETTER]):
            began = time.monotonic()
            self.xargs(["a"] * 5, *words, "--retries", "1", "false", status=123)
            self.assertGreaterEqual(time.monotonic() - began, 0.45, words)

    def test_each_destination_has_its_own_burst(self):
        self.assertEqual(len(self.xargs("aaabbbccc", *BY_LETTER, "--rate-each", "1/h,burst=3")), 9)

    def test_a_dry_run_does_not_wait(self):
        self.assertEqual(len(self.xargs("abc", "--rate", "1/h", "--dry-run")), 3)


class Stopping(Xargs):
    ITEMS = ["a1", "b1"] + [f"a{n}" for n in range(2, 500)]

    def test_a_signal_does_not_wait_for_the_rate(self):
        for words in STALLED:
            with self.subTest(words):
                runner = self.begin(self.ITEMS, *words, *shell("echo $0 >>ran"))
                wait_until(lambda: len(self.read("ran")) == 2)
                runner.send_signal(signal.SIGINT)
                self.assertEqual(runner.wait(5), -signal.SIGINT)
                self.assertEqual(len(self.read("ran")), 2)

    def test_a_closed_pipe_does_not_wait_for_the_rate(self):
        for words in STALLED:
            with self.subTest(words):
                reader, writer = os.pipe()
                os.close(reader)
                runner = self.begin(self.ITEMS, *words, stdout=writer)
                os.close(writer)
                self.assertEqual(runner.wait(5), -signal.SIGPIPE)

    def test_a_halt_lets_running_jobs_finish_and_does_not_wait_for_the_rate(self):
        job = shell("if mkdir ran 2>&-; then until [ -e ran/2 ]; do sleep 0.01; done; sleep 0.1; echo slow;"
                    "else touch ran/2; exit 1; fi")
        for words in STALLED:
            with self.subTest(words):
                runner = self.begin(self.ITEMS, *words, "--halt", *job)
                self.assertEqual((runner.communicate(timeout=20)[0], runner.returncode), (b"slow\n", 123))
                (self.folder / "ran/2").unlink()
                (self.folder / "ran").rmdir()

    def test_a_halt_reaches_workers_that_raced_for_the_last_start(self):
        for _ in range(20):
            runner = self.begin(self.ITEMS, "-P16", "--rate", "1/h,burst=4", "--halt", "false")
            self.assertEqual(runner.wait(20), 123)

    def test_finished_jobs_behind_waiting_ones_are_printed_and_logged(self):
        items = "a1 a2 b1 a3 c1".split()
        words = [*BY_LETTER, "-k", "--joblog", "log", "--resume"]
        got = self.xargs(items, *words, "--rate-each", "1/h", "--halt", *shell("echo $0; [ $0 != c1 ]"), status=123)
        self.assertEqual(got, ["a1", "b1", "c1"])
        self.assertEqual(self.xargs(items, *words), ["a2", "a3", "c1"])


class Redis(Xargs):
    def setUp(self):
        super().setUp()
        reserved = self.enterContext(socket.socket())
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        self.port = str(reserved.getsockname()[1])
        server = self.enterContext(subprocess.Popen(
            ["redis-server", "--bind", "127.0.0.1", "--port", self.port, "--save", ""], cwd=self.folder, stdout=subprocess.DEVNULL))
        self.addCleanup(server.kill)
        wait_until(lambda: self.ask("PING") == ["PONG"])
        self.queue = ["--redis", f"redis://127.0.0.1:{self.port}", "--stream", "s", "--group", "g", "--drain"]

    def ask(self, commands):
        return subprocess.run(["redis-cli", "-p", self.port], input=commands, capture_output=True, text=True).stdout.split("\n")[:-1]

    def test_a_worker_holds_few_entries_and_acknowledges_what_it_finished(self):
        items = ["a0", "a1", "b0"] + [f"a{n}" for n in range(2, 300)]
        self.ask("".join(f"XADD s * item {item}\n" for item in items))
        runner = self.start("xargs", *self.queue, *BY_LETTER, "-k", "--rate-each", "1/h", *shell("echo $0; echo $$ >>ran"))
        wait_until(lambda: len(self.read("ran")) == 2 and not any(Path("/proc", pid).exists() for pid in self.read("ran")))
        time.sleep(0.3)
        self.assertLess(int(self.ask("XPENDING s g")[0]), 70)
        runner.send_signal(signal.SIGINT)
        self.assertEqual(runner.communicate(timeout=5)[0], b"a0\nb0\n")
        rest = " ".join(self.xargs([], *self.queue, *BY_LETTER, "-n3")).split()
        self.assertEqual(sorted(rest), sorted(set(items) - {"a0", "b0"}))


unittest.main()
