"""flyball run and flyball sweep, as a user runs them. Rates are compared loosely, if at all."""
import json
import os
import pty
import signal
import subprocess
import unittest
from pathlib import Path

from harness import CommandTest, alive, wait_until


class Workloads(CommandTest):
    def on_disk(self, line):
        got = self.flyball(*line.split(), "--scratch", ".", "--json")
        if b"no direct I/O" in got.stderr:
            self.skipTest("the temporary folder has no direct I/O")
        self.assertEqual((got.returncode, list(self.folder.iterdir())), (0, []), got.stderr)
        return json.loads(got.stdout)

    def assert_worked(self, got, threads):
        self.assertEqual(got["threads"], threads)
        self.assertGreater(got["throughput"], 0)
        self.assertTrue(0 < got["utilization"] <= 1)

    def test_the_bottleneck_bounds_the_throughput(self):
        for line, most in [("cpu", 2000 * os.cpu_count()), ("lock --slots 2", 260), ("network --bandwidth 20", 100)]:
            with self.subTest(line):
                got = self.answer(f"run {line} --threads 12 --seconds 1")
                self.assert_worked(got, 12)
                self.assertLess(got["throughput"], most)

    def test_disk(self):
        self.assert_worked(self.on_disk("run disk --threads 2 --seconds 1"), 2)

    def test_memory_swaps_only_past_the_budget(self):
        self.assertEqual(self.on_disk("run memory --budget 2 --threads 4 --seconds 0.5")["swap_rate"], 0)
        self.assertGreater(self.on_disk("run memory --budget 2 --threads 12 --seconds 1")["swap_rate"], 0)

    @unittest.skipUnless(" /dev/shm tmpfs " in Path("/proc/mounts").read_text(), "no tmpfs")
    def test_says_when_there_is_no_direct_io(self):
        self.assert_refused("run disk --scratch /dev/shm", "no direct I/O")

    def test_company_comes_and_goes_and_the_workload_switches(self):
        got = self.answer("run lock --seconds 4 --competitor 0:1 --switch 1:network --second-instance 3:9")
        self.assertEqual([one["what"] for one in got["phases"]],
                         ["lock, with a competitor", "network", "network, with a second instance"])
        self.assertEqual([one["others_throughput"] > 0 for one in got["phases"]], [True, False, True])
        self.assertGreater(got["phases"][1]["utilization"], 0)

    def test_pauses_and_bursts_leave_gaps(self):
        for kind in ("pauses", "bursts"):
            timeline = self.answer(f"run lock --threads 4 --seconds 2 --{kind} 0.6:5")["timeline"]
            self.assertEqual(timeline[-1]["throughput"], 0)
            self.assertGreater(max(one["throughput"] for one in timeline), 0)

    def test_a_scenario_prints_its_phases_and_writes_its_files(self):
        got = self.flyball(*"run competitor --seconds 1.5 --trace t --report r --plot p".split())
        self.assertRegex(got.stdout, rb"(?s)Settled at \d+ threads.*cpu, with a competitor")
        self.assertRegex(got.stderr, rb"\n +1\.\d s .* limit +\d+ .* utilisation")
        self.assertIn("Utilisation of the bottleneck", (self.folder / "r").read_text())
        self.assertIn("<svg", (self.folder / "p").read_text())
        self.assertGreater(self.answer("report t")["succeeded"], 0)

    def test_a_terminal_gets_one_live_line_and_ctrl_c_leaves_nothing(self):
        ours, theirs = pty.openpty()
        for number, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
            runner = self.start(*"run network --seconds 100 --json".split(), stderr=theirs)
            listing = ["pgrep", "-P", str(runner.pid)]
            wait_until(lambda: len(subprocess.run(listing, capture_output=True).stdout.split()) == 2)
            children = subprocess.check_output(listing, text=True).split()
            while b"\x1b[K" not in os.read(ours, 4096):
                pass
            runner.send_signal(number)
            self.assertEqual(runner.wait(), status)
            wait_until(lambda: not any(map(alive, children)))

    def test_sweep_shows_the_curve_and_the_choice(self):
        got = self.answer("sweep lock --slots 2 --seconds 1 --plot p")
        sizes = {one["threads"]: one["throughput"] for one in got["curve"]}
        self.assertEqual(sizes[got["best_threads"]], max(sizes.values()))
        self.assertLessEqual(got["knee_threads"], got["best_threads"])
        self.assertAlmostEqual(got["share_of_best"], got["throughput"] / got["best_throughput"])
        self.assertIn("<circle", (self.folder / "p").read_text())
        self.assertIn(b"<- flyball", self.flyball(*"sweep lock --slots 1 --seconds 0.5".split()).stdout)

    def test_bad_usage_is_one_line_and_status_2(self):
        for line, cause in [("run", "WORKLOAD"), ("run gpu", "thrashing"), ("sweep thrashing", "lock"),
                            ("run cpu --seconds 0", "--seconds"), ("run cpu --threads 257", "256"),
                            ("run cpu --competitor 5", "FROM:TO"), ("run cpu --competitor 5:2", "end after"),
                            ("run cpu --switch 99:lock", "lasts"), ("run cpu --switch 1:gpu", "gpu"),
                            ("run cpu --trace no/such", "no/such"), ("run disk --scratch nowhere", "nowhere"),
                            ("run cpu --trace a --report a", "same file")]:
            self.assert_refused(line, cause)


unittest.main()
