"""flyball restart, as a user runs it. The argument is the program."""
import json
import random
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path
from xml.etree import ElementTree

FLYBALL = sys.argv.pop(1)
DICE = random.Random(1)
STALLING = [round(DICE.lognormvariate(0, 0.25) * (2000 if i % 10 == 0 else 100), 2)
            for i in range(500)]
LINES = "".join(f"{time}\n" for time in STALLING)


class Restart(unittest.TestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.file = Path(folder.name) / "durations.csv"

    def run_on(self, text, *options, encoding="utf-8"):
        self.file.write_bytes(text.encode(encoding))
        return subprocess.run([FLYBALL, "restart", self.file, *options], capture_output=True,
                              text=True, timeout=120)

    def answer(self, text, *options, **how):
        done = self.run_on(text, "--json", *options, **how)
        self.assertEqual(done.returncode, 0, done.stderr)
        return json.loads(done.stdout)

    def test_advises_a_timeout_after_the_bulk(self):
        for goal in ("mean", "tail"):
            got = self.answer(LINES, "--goal", goal)
            self.assertTrue(140 < got["restart_after"] < 300, got)
            self.assertGreater(got["gain"], 0.5)
        self.assertAlmostEqual(got["without_restart"]["mean"], sum(STALLING) / len(STALLING))
        self.assertIn("Restart an attempt that has run for", self.run_on(LINES).stdout)

    def test_warns_of_slow_spells(self):
        self.assertFalse(self.answer(LINES)["slow_spells"])
        self.assertIn("Warning", self.run_on("\n".join(map(str, sorted(STALLING)))).stdout)

    def test_says_no(self):
        steady = "".join(f"{DICE.weibullvariate(1, 2)}\n" for _ in range(500))
        for text in (steady, "5\n", "5\n5\n5\n", "1\n2\n", "time,censored\n3,1\n"):
            self.assertIsNone(self.answer(text, "--plot", f"{self.file}.svg")["restart_after"])
            self.assertIn("Do not restart", self.run_on(text).stdout)
        self.assertIsNone(self.answer(LINES, "--cost", "5000")["restart_after"])

    def test_reads_files_as_people_save_them(self):
        clean = self.answer(LINES)
        commas = LINES.replace(".", ",")
        table = "".join(f"host{i};{line}\r\n" for i, line in enumerate(commas.split()))
        for text in ("\ufeff" + LINES, "Export\n\nms\n" + LINES + "\n\n", commas, "ms\n" + commas,
                     table, "Export;\r\nhost;ms\r\n" + table):
            self.assertEqual(self.answer(text) | {"column": None}, clean, text[:30])
        self.assertEqual(self.answer(LINES, encoding="utf-16"), clean)

    def test_takes_columns_by_name_or_number(self):
        rows = "".join(f"{i},{min(time, 1000)},{int(time > 1000)}\n"
                       for i, time in enumerate(STALLING))
        got = self.answer("id,ms,gave_up\n" + rows, "--column", "MS", "--censored-column", "gave_up")
        self.assertTrue(140 < got["restart_after"] < 300 and got["without_restart"]["lower_bound"])
        self.assertEqual(got["censored"], sum(time > 1000 for time in STALLING))
        self.assertEqual(self.answer(rows, "--column", "2", "--censored-column", "3"),
                         got | {"column": None})
        self.assertEqual(self.answer("id,ms,censored\n" + rows, "--column", "ms"), got)

    def test_plots_with_the_heading_as_text(self):
        plot = self.file.with_suffix(".svg")
        self.answer("<b>&ms\n" + LINES, "--plot", plot)
        self.assertIn("<b>&ms", "".join(ElementTree.parse(plot).getroot().itertext()))

    def test_names_the_fault_in_one_line(self):
        for text, options, cause in (
                ("", [], "no durations"), ("0\n0\n", [], "only durations of 0"),
                ("1\n2\nslow\n", [], "line 3"), ("1\n-2\n", [], "negative"),
                ("1\ninf\n", [], "not a number"), ("a,b\n1,2\n", [], "--column"),
                ("a,b\n1,2\n", ["--column", "c"], "no column 'c'"),
                ("a,b\n1,2\n", ["--censored-column", "b"], "line 2, column b"),
                ("1\n", ["--goal", "best"], "--goal"), ("1\n", ["--cost", "x"], "--cost"),
                ("1\n", ["--plot", self.file], "overwrite"), ("1\n" * 5_000_001, [], "limit")):
            done = self.run_on(text, *options)
            self.assertEqual((done.returncode, done.stdout, done.stderr.count("\n")), (2, "", 1))
            self.assertIn(cause, done.stderr)


if __name__ == "__main__":
    unittest.main()
