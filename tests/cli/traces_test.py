"""flyball liveness and flyball idle, as a user runs them. The argument is the program."""
import json
import os
import random
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path
from xml.etree import ElementTree

FLYBALL = sys.argv.pop(1)
DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
# They take minutes under a sanitizer.
on_real_traces = unittest.skipUnless(DATA.is_dir() and "FLYBALL_SKIP_REAL_TRACES" not in os.environ, "no reference data")


class Replay(unittest.TestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)

    def flyball(self, trace, *options):
        if not isinstance(trace, Path):
            (self.folder / "t.csv").write_bytes(trace.encode() if isinstance(trace, str) else trace)
            trace = self.folder / "t.csv"
        return subprocess.run([FLYBALL, self.command, trace, *options], capture_output=True,
                              text=True, timeout=600)

    def answer(self, trace, *options):
        done = self.flyball(trace, "--json", *options)
        self.assertEqual(done.returncode, 0, done.stderr)
        return json.loads(done.stdout)

    def check_refusals(self, cases):
        for cause, trace, *options in cases:
            with self.subTest(cause):
                done = self.flyball(trace, *options)
                self.assertEqual((done.returncode, done.stdout), (2, ""))
                self.assertEqual(done.stderr.count("\n"), 1)
                self.assertIn(cause, done.stderr)

    def check_saved_forms(self, trace):
        rows = trace.splitlines()[1:]
        clean = self.answer(trace)
        european = "My trace\n\n" + trace.replace("_s", " (s)").replace(",", ";").replace(".", ",")
        for form in (european.replace("\n", "\r\n").encode("utf-16"), "\n".join(rows)):
            self.assertEqual(self.answer(form), clean)

    def check_plot(self, trace, word):
        done = self.flyball(trace, "--plot", self.folder / "p.svg")
        self.assertIn(word, done.stdout)
        self.assertIn(word, "".join(ElementTree.parse(self.folder / "p.svg").getroot().itertext()))


def availability(lifetimes, length=400_000):
    draw = random.Random(1)
    lines = ["node,start_s,end_s,up"]
    for node, lifetime in enumerate(lifetimes):
        now, up = 0, True
        while now < length:
            end = min(length, now + draw.expovariate(1 / (lifetime if up else 200)))
            lines.append(f"n{node},{now:.2f},{end:.2f},{up:d}")
            now, up = end, not up
    return "\n".join(lines)


class Liveness(Replay):
    command = "liveness"
    header = "node,start_s,end_s,up\n"
    small = header + "a,0,500.5,1\na,500.5,900,0\na,900,2000,1\nb,0,2000,1\n"

    def test_nears_the_optimum_on_the_papers_fleet(self):
        # With true lifetimes both ratios are 0.566; learning them costs a little.
        got = self.answer(availability([3600] * 20 + [225 * 3600] * 20), "--loss", "0",
                          "--ping-timeout", "0")
        fixed, ours = got["detectors"]["fixed_period"], got["detectors"]["least_latency"]
        self.assertAlmostEqual(fixed["latency_s"], 30, delta=1)
        self.assertAlmostEqual(fixed["bytes_per_second"], 40 * 64 / 60, 6)
        self.assertAlmostEqual(ours["bytes_per_second"], fixed["bytes_per_second"], delta=0.01)
        for ratio in ("latency_ratio", "bandwidth_ratio"):
            self.assertTrue(0.54 < got[ratio] < 0.66, got[ratio])

    def test_neither_gains_nor_loses_where_nodes_are_alike(self):
        self.assertAlmostEqual(self.answer(availability([20_000] * 30))["latency_ratio"], 1,
                               delta=0.05)

    def test_cannot_foresee_a_first_failure(self):
        trace = self.header + "".join(f"{n},0,9000,1\n" for n in range(20)) + "0,9000,9900,0\n"
        trace += "".join(f"{n},9000,9900,1\n" for n in range(1, 20))
        for estimator in ("decayed-rate", "moving-average", "exponential-average", "hybrid"):
            self.assertAlmostEqual(self.answer(trace, "--estimator", estimator)["latency_ratio"], 1,
                                   delta=0.05)

    @on_real_traces
    def test_gains_on_real_traces(self):
        for name, failures, latency, bandwidth in (("university_sites", 769, 0.6, 0.7),
                                                   ("volunteer_sites", 644, 0.6, 0.7),
                                                   ("gpu_servers", 582, 1, 1)):
            got = self.answer(DATA / f"availability_{name}.csv")
            self.assertEqual(got["failures"], failures)
            self.assertLessEqual(got["latency_ratio"], latency)
            self.assertLessEqual(got["bandwidth_ratio"], bandwidth)

    def test_reads_files_as_people_save_them(self):
        self.check_saved_forms(self.small)

    def test_plots(self):
        self.check_plot(self.small, "fixed period")

    def test_bad_input_is_one_line_and_status_2(self):
        self.check_refusals([
            ("missing.csv", self.folder / "missing.csv"), ("no rows", self.header),
            ("no column up", "node,start_s,end_s\na,0,1\n"), ("line 6", self.small + "c,0,x,1\n"),
            ("before the start", self.small + "c,5,4,1\n"), ("overlaps", self.small + "b,5,9,0\n"),
            ("no failure", self.header + "a,0,9,1\n"),
            ("no time", self.header + "a,0,0,1\na,0,0,0\n"),
            ("the least is 3 s", self.small, "--period", "1s"), ("--loss", self.small, "--loss", "1"),
            ("hybrid", self.small, "--estimator", "oracle")])


class Idle(Replay):
    command = "idle"
    small = "time_s,client\n0,a\n100.5,b\n400,a\n2000,c\n"

    def test_adds_up_a_small_trace(self):
        # a comes back 100 s after a close at 300 s, so its timeout grows to 420 s, or to 600 s.
        got = self.answer(self.small)["policies"]
        self.assertEqual({name: (one["held_s"], one["bumps"], one["peak_use"])
                          for name, one in got.items()},
                         {"fixed": (2200, 0, 2), "fixed_initial": (900, 1, 2),
                          "adaptive": (1020, 1, 2), "additive": (1200, 1, 2),
                          "predictive": (1020, 1, 2), "optimal": (0, 0, 1)})
        self.assertAlmostEqual(got["adaptive"]["severity"], 2 / 3)

    def test_the_optimum_closes_for_gaps_of_the_threshold_or_more(self):
        got = self.answer("time,user\n0,a\n299,a\n599,a\n5000,a\n")["policies"]["optimal"]
        self.assertEqual((got["held_s"], got["opens"]), (299, 3))

    def test_predicts_a_mail_check_and_sets_the_always_busy_apart(self):
        rows = [f"{t},mail" for t in range(0, 80_001, 800)]
        rows += [f"{t},busy" for t in range(80_000, -1, -100)]
        got = self.answer("\n".join(["time_s,client", *rows]), "--initial", "15min")
        self.assertEqual((got["clients"], got["always_busy"]["clients"]), (1, 1))
        self.assertEqual(got["always_busy"]["policies"]["optimal"]["held_s"], 80_000)
        self.assertEqual(got["policies"]["adaptive"]["held_s"], 80_000)
        self.assertEqual(got["policies"]["predictive"]["held_s"], 5 * 800 + 95 * 120)
        self.assertEqual(got["policies"]["predictive"]["bumps"], 0)

    @on_real_traces
    def test_counts_the_long_gaps_of_a_real_trace(self):
        got = self.answer(DATA / "activity_epa_http.csv")
        self.assertEqual(got["policies"]["fixed_initial"]["opens"], 2333 + 1765)

    def test_reads_files_as_people_save_them(self):
        self.check_saved_forms(self.small)

    def test_plots(self):
        self.check_plot(self.small, "predictive")

    def test_bad_input_is_one_line_and_status_2(self):
        self.check_refusals([
            ("no rows", ""), ("no column time_s", "when,client\n1,a\n"),
            ("line 6", self.small + "noon,a\n"), ("empty", self.small + "5,\n"),
            ("too large", self.small + "1700000000000,a\n"), ("no time", "time,client\n1,a\n"),
            ("--min", self.small, "--min", "1h"), ("above 0", self.small, "--bump-threshold", "0"),
            ("cannot", self.small, "--plot", self.folder / "none" / "p.svg")])


if __name__ == "__main__":
    unittest.main()
