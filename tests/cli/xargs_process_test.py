"""flyball xargs as a Unix job: signals, suspension, the terminal, and its jobs' lives."""
import fcntl
import os
import pty
import signal
import subprocess
import termios
import time
import unittest
from pathlib import Path

from harness import FLYBALL, Xargs, alive, numbers, shell, wait_until

UNTIL_GO = "echo $$ >>pids; until [ -e go ]; do sleep 0.02; done"


def state(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0]


class Process(Xargs):
    def begin_two(self, script, *words, **options):
        (self.folder / "pids").write_text("")
        runner = self.begin(numbers(2), "-P2", *words, *shell(script), **options)
        wait_until(lambda: len(self.read("pids")) == 2)
        return runner

    def finish(self, runner):
        (self.folder / "go").touch()
        self.assertEqual(runner.wait(100), 0, runner.stderr.read())

    def test_dies_by_the_signal_after_writing_its_report(self):
        for number in (signal.SIGHUP, signal.SIGQUIT):
            runner = self.begin_two(f"ulimit -c 0; {UNTIL_GO}", "--report", f"page{number}")
            runner.send_signal(number)
            self.assertEqual(runner.wait(), -number)
            self.assertIn("</html>", self.read(f"page{number}")[-1])

    def test_ignored_signals_stay_ignored_in_the_jobs_too(self):
        ignored = (signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGTSTP, signal.SIGPIPE)
        runner = self.begin_two(UNTIL_GO, preexec_fn=lambda: [signal.signal(number, signal.SIG_IGN) for number in ignored])
        for pid in (runner.pid, *map(int, self.read("pids"))):
            for number in ignored:
                os.kill(pid, number)
        self.finish(runner)

    def test_jobs_begin_with_no_signal_blocked(self):
        self.assertEqual(self.xargs(b"/proc/self/status", "grep", "SigBlk").split()[1], b"0" * 16)

    def test_suspended_time_does_not_count(self):
        runner = self.begin_two(UNTIL_GO, "--timeout", "4s", process_group=0)
        runner.send_signal(signal.SIGTSTP)
        wait_until(lambda: state(runner.pid) == "T")
        time.sleep(4.1)
        (self.folder / "go").touch()
        time.sleep(0.1)
        self.assertTrue(all(map(alive, self.read("pids"))))
        runner.send_signal(signal.SIGCONT)
        self.finish(runner)

    def test_is_not_suspended_where_no_shell_could_resume_it(self):
        runner = self.begin_two(UNTIL_GO, start_new_session=True)
        runner.send_signal(signal.SIGTSTP)
        self.finish(runner)

    def test_a_kill_takes_the_jobs_and_their_children_along(self):
        runner = self.begin_two("sleep 1000 & echo $!,$$ >>pids; wait", process_group=0)
        os.killpg(runner.pid, signal.SIGKILL)
        wait_until(lambda: not any(map(alive, ",".join(self.read("pids")).split(","))))

    def test_runs_a_script_without_an_interpreter_line(self):
        (self.folder / "script").write_text("echo got $1\n")
        (self.folder / "script").chmod(0o755)
        self.assertEqual(self.xargs(b"a", "script", env={"PATH": str(self.folder)}), b"got a\n")

    def test_a_job_that_wants_the_terminal_fails_and_is_named(self):
        ours, theirs = pty.openpty()
        self.addCleanup(os.close, ours)
        self.addCleanup(os.close, theirs)
        for words in (shell("read answer </dev/tty"), shell("stty -echo </dev/tty; true")):
            got = self.flyball("xargs", *words, input=b"a", start_new_session=True,
                               preexec_fn=lambda: fcntl.ioctl(theirs, termios.TIOCSCTTY, 0))
            self.assertEqual(got.returncode, 125)
            self.assertIn(b"wanted the terminal", got.stderr)

    def test_as_process_1_it_reaps_orphans_and_passes_signals_on(self):
        contained = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
        if subprocess.run([*contained, "true"], capture_output=True).returncode != 0:
            self.skipTest("a PID namespace is not permitted")
        script = "orphan=$(sleep 0.05 >&- & echo $!); while [ -e /proc/$orphan ]; do sleep 0.02; done; kill 1; exec sleep 1000"
        got = subprocess.run([*contained, FLYBALL, "xargs", *shell(script)], input=b"a", timeout=100)
        self.assertEqual(got.returncode, 128 + signal.SIGTERM)


unittest.main()
