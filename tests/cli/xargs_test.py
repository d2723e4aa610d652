"""flyball xargs, as a user runs it."""
import json
import os
import pty
import resource
import signal
import socket
import subprocess
import time
import unittest

from harness import FIXTURES, Xargs, alive, numbers, shell, wait_until


class Arguments(Xargs):
    def test_places_or_appends_the_items(self):
        for words, wanted in [([], b"a\nb c\nd\n"),
                              (["echo", "<{}{}>", "-n"], b"<aa> -n\n<b cb c> -n\n<dd> -n\n"),
                              (["-I%", "-P1", "--", "echo", "{}", "%.x"], b"{} a.x\n{} b c.x\n{} d.x\n"),
                              (["-n", "2", "printf", "[%s]"], b"[a][b c][d]"),
                              (["-n3", "echo", "-f{}", "--help", "run"], b"-fa -fb c -fd --help run\n"),
                              (["--dry-run", "rm", "it's"], b"rm 'it'\\''s' a\nrm 'it'\\''s' 'b c'\nrm 'it'\\''s' d\n")]:
            with self.subTest(words):
                self.assertEqual(self.xargs(b"a\nb c\nd", "-k", *words), wanted)
        self.assertEqual(self.xargs(b"\n", "false"), b"")

    def test_x2_each_item_arrives_as_one_identical_argument(self):
        items = [b"'a' \"b\"", b" x\\ ", b"$(touch made)", b"`touch made`;", b"*", b"{}", b"\xff\xc3", b"-n"]
        for words in (["printf", "%s\\0"], ["printf", "%s\\0", "{}"]):
            self.assertEqual(self.xargs(b"\n".join(items), "-k", *words).split(b"\0")[:-1], items)
            joined = b"\0".join([*items, b"two\r\nlines\n", b"", b" ", b""])
            self.assertEqual(self.xargs(joined, "-k0", *words), joined)
        self.assertEqual(list(self.folder.iterdir()), [])

    def test_reads_lines_however_they_were_saved(self):
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be"):
            self.assertEqual(self.xargs("é\r\n\r\n  \r\nb".encode(encoding), "-k"), "é\nb\n".encode())

    def test_many_items_are_split_to_fit(self):
        self.assertEqual(self.xargs(numbers(300_000), "-k", "-n", "1000000").split(), numbers(300_000).split())

    def test_starts_before_the_input_ends_and_keeps_it_from_the_jobs(self):
        runner = self.start("xargs", *shell("cat; echo $0"), stdin=subprocess.PIPE, bufsize=0)
        for line in (b"a\n", b"b\n"):
            runner.stdin.write(line)
            self.assertEqual(runner.stdout.readline(), line)

    def test_bad_usage_is_one_line_and_status_2(self):
        (self.folder / "in").write_text("a\n")
        for line, cause in [("-P x", "--max-procs"), ("-n 0", "--max-args"), ("--timeout soon", "soon"),
                            ("--nonsense", "--nonsense"), ("-a missing", "missing"), ("--resume", "--joblog"),
                            ("--restart 5s", "auto"), ("--restart auto --line-buffer", "--line-buffer"),
                            ("--redis x --stream s", "--group"), ("--redis x --stream s --group g", "redis://"),
                            ("--kafka x --group g", "--topic"), ("--drain", "--kafka"), ("--order key", "--kafka"),
                            ("--kafka x --topic t --group g -n 2", "--order none"),
                            ("--kafka x --topic t --group g --kafka-config in", "in, line 1"),
                            ("-a in --joblog ./in", "same file"), ("--joblog in", "not a job log"),
                            ("--report no/such.html", "no/such.html")]:
            self.assert_refused(f"xargs {line} touch ran", cause, input=b"a\n")
        self.assert_refused("xargs touch ran", "standard input", preexec_fn=lambda: os.close(0))
        with open(self.folder / "in") as items:
            self.assert_refused("xargs --trace in touch ran", "same file", input=None, stdin=items)
        self.assert_refused("xargs touch ran", "-0", input=b"a\0b\0")
        self.assertEqual([path.name for path in self.folder.iterdir()], ["in"])
        self.assertEqual(self.read("in"), ["a"])


class Output(Xargs):
    BIG = shell('yes "$(head -c 100000 /dev/zero | tr "\\0" $0)" | head -n 200')

    def lines_of_big_jobs(self, *words):
        lines = self.xargs(numbers(8), "-P8", *words, *self.BIG).splitlines()
        self.assertEqual(len(lines), 1600)
        self.assertTrue(all(line == line[:1] * 100_000 for line in lines))
        return [line[0] for line in lines]

    def test_x1_each_job_is_one_block_of_whole_lines(self):
        owners = self.lines_of_big_jobs()
        self.assertEqual(sum(a != b for a, b in zip(owners, owners[1:])), 7)

    def test_x1_line_buffer_keeps_lines_whole_and_can_keep_order(self):
        self.lines_of_big_jobs("--line-buffer")
        owners = self.lines_of_big_jobs("--line-buffer", "-k")
        self.assertEqual(owners, sorted(owners))

    def test_line_buffer_does_not_wait_for_the_job(self):
        runner = self.begin(b"a", "--line-buffer", *shell("printf 'one\\ntw'; until [ -e go ]; do sleep 0.01; done; printf o"))
        self.assertEqual(runner.stdout.readline(), b"one\n")
        (self.folder / "go").touch()
        self.assertEqual(runner.stdout.read(), b"two\n")

    def test_a_job_that_runs_alone_is_live(self):
        script = shell("printf $0; [ $0 = a ] || until [ -e go ]; do sleep 0.01; done")
        for items, words, early in [(b"b\nc", ["-P1"], b"b"), (b"a\nb", ["-k"], b"ab")]:
            runner = self.begin(items, *words, *script)
            self.assertEqual(runner.stdout.read(len(early)), early)

    def test_keeps_the_two_streams_apart_or_in_their_order(self):
        talk = shell("echo 1; echo 2 >&2; echo 3")
        got = self.flyball("xargs", *talk, input=b"a")
        self.assertEqual((got.stdout, got.stderr), (b"1\n3\n", b"2\n"))
        self.assertEqual(self.xargs(b"a", *talk, stderr=subprocess.STDOUT), b"1\n2\n3\n")

    def test_x5_output_behind_a_slow_job_is_capped(self):
        script = "echo $0 >>started; [ $0 != 0 ] || until [ -e go ]; do sleep 0.05; done; head -c 1000000 /dev/zero"
        runner = self.begin(numbers(1001), "-k", "-P4", *shell(script))
        wait_until(lambda: len(self.read("started")) > 100)
        for seen in iter(lambda: len(self.read("started")), None):
            time.sleep(0.5)
            if len(self.read("started")) == seen:
                break
        self.assertLess(seen, 400)
        (self.folder / "go").touch()
        self.assertEqual(sum(map(len, iter(lambda: runner.stdout.read(1 << 20), b""))), 1001 * 10**6)

    def test_x5_a_full_disk_is_named_and_nothing_is_logged_as_done(self):
        def small_files():
            resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
        self.assert_refused(["xargs", "--joblog", "log", "--retries", "1", "head", "-c", "1000000"], str(self.folder),
                            input=b"/dev/zero", preexec_fn=small_files, env={**os.environ, "TMPDIR": str(self.folder)})
        self.assertNotIn("exit", self.read("log"))
        with open("/dev/full", "wb") as full:
            self.assert_refused("xargs --joblog log", "standard output", input=numbers(99), stdout=full)
        self.assertNotIn("exit", self.read("log"))
        self.assert_refused("xargs --joblog /dev/full", "/dev/full", input=b"a")

    def test_ends_quietly_when_the_reader_has_gone(self):
        runner = self.begin(numbers(100_000))
        runner.stdout.readline()
        runner.stdout.close()
        self.assertEqual((runner.wait(), runner.stderr.read()), (-signal.SIGPIPE, b""))

    def test_shows_progress_on_a_terminal(self):
        ours, theirs = pty.openpty()
        self.begin(numbers(10_000), "-P2", *shell("sleep 0.02; [ $0 != 0 ]"), stderr=theirs)
        shown = b""
        while b"left" not in shown:
            shown += os.read(ours, 4096)
        self.assertRegex(shown, rb"\d+ of 10000 done, \d failed, [\d.]+/s, 2 at a time, \d+:\d\d:\d\d left")


class Failures(Xargs):
    def test_x4_the_status_does_not_depend_on_where_or_how_many(self):
        for items, status in [(b"1\n" + b"0\n" * 50, 123), (b"0\n" * 50 + b"1\n", 123), (b"1\n" * 256, 123),
                              (b"127\n", 123), (b"1\n255\n", 124), (b"1\nkill\n1\n", 125)]:
            with self.subTest(items[:20]):
                self.xargs(items, *shell("[ $0 != kill ] || kill -9 $$; exit $0"), status=status)
        (self.folder / "plain").touch()
        self.xargs(numbers(99), "./plain", status=126)
        got = self.flyball("xargs", "./missing", input=numbers(99))
        self.assertEqual((got.returncode, got.stderr.count(b"\n")), (127, 1))
        self.assertEqual(self.xargs(b"x" * 200_000 + b"\nshort", status=126), b"short\n")

    def test_halt_starts_nothing_after_a_failure(self):
        script = shell("echo $0; [ $0 != 3 ]")
        self.assertEqual(self.xargs(numbers(500), "--halt", "-P1", *script, status=123), numbers(4))

    def test_some_statuses_are_answers(self):
        run = ["--ok-status", "1,3-4", "--ok-status=255", "--joblog", "log", "--resume", *shell("echo $0; exit $0")]
        self.assertEqual(self.xargs(b"0\n255\n1\n4\n", "-k", "--halt", *run), b"0\n255\n1\n4\n")
        self.assertEqual(self.xargs(b"0\n255\n1\n4\n2\n", *run, status=123), b"2\n")
        for bad in ("", "1,", "256", "4-3", "one"):
            self.assert_refused(["xargs", "--ok-status", bad], "--ok-status")

    def test_the_first_failed_items_are_named_at_the_end(self):
        got = self.flyball("xargs", *shell("[ $0 = 1 ]"), input=b"a\x1bb\n" + numbers(20))
        self.assertEqual(got.stderr.splitlines()[-1], rb"flyball: 20 items failed: a\x1bb, 0, 2, 3, 4, and 15 more")

    def test_255_ends_the_run_only_once_the_retries_are_spent(self):
        once = shell("mkdir s$0 2>&- && exit 255; echo $0")
        self.assertEqual(self.xargs(numbers(6), "-k", "--retries", "1", *once), numbers(6))
        for sizing in (["-P2"], ["--max-jobs", "2"]):
            self.xargs(numbers(10_000), *sizing, "--retries", "1", *shell("echo >>ran $0; [ $0 != 0 ] || exit 255; sleep 0.01"), status=124)
            self.assertLess(len(self.read("ran")), 10_000)

    def test_a_job_that_fails_only_beside_others_does_not_end_the_run(self):
        script = shell("echo >>n$0; if [ $0 = 0 ]; then [ $(wc -l <n0) -ge 3 ] && ! ls busy* || exit 255; fi >&- 2>&-; "
                       "touch busy$0; until [ $(cat n0 | wc -l) -ge 2 ]; do sleep 0.05; done 2>&-; rm busy$0; echo $0")
        self.assertEqual(self.xargs(numbers(2), "-k", "-P2", "--by", ".", "--retries", "1", *script), numbers(2))

    def test_retries_print_only_the_last_attempt(self):
        script = shell("echo >>n$0; wc -l <n$0; [ $(wc -l <n$0) -ge $0 ]")
        self.assertEqual(self.xargs(b"1\n3\n", "-k", "--halt", "--retries", "2", *script), b"1\n3\n")
        self.assertEqual(self.xargs(b"9\n", "--retries", "2", *script, status=123), b"3\n")

    def test_a_timeout_ends_the_whole_group(self):
        script = shell("trap '' TERM; sleep 100 & echo $! >child; wait")
        got = self.flyball("xargs", "--timeout", "1s", *script, input=b"a")
        self.assertEqual(got.returncode, 123)
        self.assertIn(b"timed out", got.stderr)
        wait_until(lambda: not any(map(alive, self.read("child"))))

    def test_restart_frees_stalled_jobs_and_prints_only_the_winner(self):
        script = shell("echo $0; if [ $(($0 % 40)) = 39 ] && mkdir s$0 2>&-; then echo lost; sleep 300; fi; sleep 0.05")
        for count in (40, 200):  # a lone stall, and enough to learn from
            self.assertEqual(self.xargs(numbers(count), "-k", "-P8", "--restart", "auto", *script), numbers(count))

    def test_x3_ctrl_c_reaches_every_group_and_a_second_one_kills(self):
        script = ("(trap '' INT; exec sleep 1000) >&- 2>&- & echo $! $$ >>pids; echo early $0; "
                  "trap 'echo $0 >>heard; [ $0 = 0 ] || exit' INT; echo $0 >>ready; while :; do sleep 0.05; done")
        runner = self.begin(numbers(100), "-k", "-P3", *shell(script))
        wait_until(lambda: len(self.read("ready")) == 3)
        runner.send_signal(signal.SIGINT)
        wait_until(lambda: len(self.read("heard")) == 3)
        runner.send_signal(signal.SIGINT)
        self.assertEqual(runner.communicate()[0], b"early 0\nearly 1\nearly 2\n")
        self.assertEqual((runner.returncode, len(self.read("ready"))), (-signal.SIGINT, 3))
        wait_until(lambda: not any(map(alive, self.read("pids"))))

    def test_sigterm_does_not_wait_for_input(self):
        runner = self.start("xargs", stdin=subprocess.PIPE, bufsize=0)
        runner.stdin.write(b"a\n")
        runner.stdout.readline()
        runner.terminate()
        self.assertEqual(runner.wait(), -signal.SIGTERM)


class Resume(Xargs):
    def test_x6_resumes_after_a_kill_with_the_last_line_cut(self):
        script = shell("echo $0 >>ran; [ $0 -lt 30 -o -e go ] || exec sleep 1; [ $0 != 5 -o -e go ]")
        runner = self.begin(numbers(60), "-P2", "--joblog", "log", *script)
        wait_until(lambda: self.read("log").count("exit") >= 30)
        self.assert_refused("xargs --joblog log --resume", "another run")
        runner.kill()
        runner.wait()
        log = self.folder / "log"
        log.write_text(log.read_text()[:-2])
        rows = [line.split("\t") for line in log.read_text().split("\n")[2:-1]]
        logged = {row[6] for row in rows if row[5] == "0"}
        (self.folder / "go").touch()
        again = self.xargs(numbers(60), "--joblog", "log", "--resume", "-n7")
        self.assertEqual(sorted(again.decode().split()), sorted(set(map(str, range(60))) - logged))
        self.assertNotIn("5", logged)
        self.assertEqual(self.xargs(numbers(60), "--joblog", "log", "--resume"), b"")

    def test_x6_changed_input_is_noticed(self):
        self.xargs(b"a\n=b\t\xff\n", "--joblog", "log", "--resume")
        self.assertEqual(self.xargs(b"a\n=b\t\xff\nmore\n", "--joblog", "log", "--resume"), b"more\n")
        self.assert_refused("xargs --joblog log --resume", "item 2 is not", input=b"a\n=b\t\xfe\nmore\n")
        self.assert_refused("xargs --joblog log --resume", "has 1 items", input=b"a\n")
        self.assertNotIn("\t=", (self.folder / "log").read_text())

    def test_by_text_a_list_may_shrink_and_change_its_order(self):
        run = ["-k", "--joblog", "log", "--resume-by-text", *shell("echo $0; [ $0 != bad ]")]
        self.xargs(b"a\nbad\n=c\n", *run, status=123)
        self.assertEqual(self.xargs(b"new\n=c\nbad\n=c\n", *run, status=123), b"new\nbad\n=c\n")
        self.assertEqual(self.xargs(b"new\n", *run), b"")

    def test_job_numbers_and_lines_of_words_are_kept(self):
        run = ["-k", "--joblog", "log", "--resume"]
        self.xargs(b"a\nb\n", *run, "test", "{}", "=", "b", status=123)
        self.assertEqual(self.xargs(b"a\nb\nc\n", *run, "echo", "{#}{}"), b"1a\n3c\n")
        self.assert_refused("xargs --joblog log --resume -n2 echo {#}", "{#}")
        run = ["-L1", "--joblog", "pairs", "--resume-by-text"]
        self.xargs(b"a to\n", *run)
        self.assertEqual(self.xargs(b"b to\na to\n", *run), b"b to\n")

    def test_opens_version_1_however_it_was_saved(self):
        text = (FIXTURES / "joblog-v1.tsv").read_text()
        for encoding, line_end in [("utf-8", "\r\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]:
            (self.folder / "log").write_bytes(text.replace("\n", line_end).encode(encoding))
            for wanted in (b"bad\nslow\nnew\n", b""):
                self.assertEqual(self.xargs("é x\nbad\nslow\nnew".encode(), "-k", "--joblog", "log", "--resume"), wanted)
        (self.folder / "log").write_text("flyball-joblog 2\n")
        self.assert_refused("xargs --joblog log --resume", "version 2")


class Tuning(Xargs):
    def test_grows_for_jobs_that_wait_and_records_it(self):
        self.xargs(b"0.1\n" * 400, "--max-jobs", "24", "--state", "state", "--trace", "trace", "--report", "page", "sleep")
        records = [json.loads(line) for line in (self.folder / "trace").read_text().splitlines()]
        self.assertEqual(sum(one.get("succeeded", 0) for one in records), 400)
        self.assertTrue(4 < max(one.get("new_limit", 0) for one in records) <= 24)
        self.assertIn("<svg", (self.folder / "page").read_text())
        self.assertIn("limit", self.read("state"))

    def test_respects_the_limit_on_open_files(self):
        def few_files():
            resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
        got = self.flyball("xargs", "-P100", "sleep", input=b"0.01\n" * 100, preexec_fn=few_files)
        self.assertEqual(got.returncode, 0)
        self.assertRegex(got.stderr, rb"allow \d+ jobs at once, not 100")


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

    def test_a_dead_workers_items_are_taken_over(self):
        self.ask("".join(f"XADD s * item {n}\n" for n in range(100)))
        queue = [*self.queue, "--reclaim-after", "500ms"]
        victim = self.start("xargs", *queue, *shell("echo $0 >>held; exec sleep 2"))
        wait_until(lambda: self.read("held"))
        victim.kill()
        others = [self.start("xargs", *queue, "-n", size) for size in "13"]
        done = b"".join(one.communicate()[0] for one in others)
        self.assertEqual(set(done.split()), set(numbers(100).split()))
        self.assertEqual([one.returncode for one in others], [0, 0])
        self.assertEqual(self.ask("XPENDING s g")[0], "0")

    def test_failing_and_unusable_entries_end_in_the_dead_letter_stream(self):
        self.ask("XADD s * item 0\nXADD s * item 7\nXADD s * other 0\n")
        self.xargs(b"", *self.queue, "--max-deliveries", "2", *shell("echo $0 >>ran; exit $0"), status=123)
        self.assertEqual(sorted(self.read("ran")), ["0", "7", "7"])
        self.assertEqual(self.ask("XLEN s:dead\nXPENDING s g")[:2], ["2", "0"])
        self.assertIn("the job exited with status 7", self.ask("XRANGE s:dead - +"))

    def test_a_signal_ends_the_wait_for_a_server_that_does_not_answer(self):
        silent = self.enterContext(socket.create_server(("127.0.0.1", 0)))
        runner = self.start("xargs", "--redis", f"redis://127.0.0.1:{silent.getsockname()[1]}", *self.queue[2:])
        self.enterContext(silent.accept()[0])
        runner.terminate()
        self.assertEqual(runner.wait(), -signal.SIGTERM)

    def test_what_a_stopped_worker_held_is_offered_again_at_once(self):
        self.ask("".join(f"XADD s * item {n}\n" for n in range(9)))
        queue = [*self.queue, "--reclaim-after", "1h", "--max-deliveries", "1"]
        self.xargs(b"", *queue, "./missing", status=127)
        runner = self.start("xargs", *queue, *shell("echo $0 >>held; exec sleep 1000"))
        wait_until(lambda: self.read("held"))
        runner.send_signal(signal.SIGINT)
        self.assertEqual(runner.wait(), -signal.SIGINT)
        self.assertEqual(sorted(self.xargs(b"", *queue).split()), numbers(9).split())


unittest.main()
