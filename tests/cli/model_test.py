"""flyball model, as a user runs it. The argument is the program."""
import json
import subprocess
import sys
import unittest

FLYBALL = sys.argv.pop(1)


def flyball(line):
    return subprocess.run([FLYBALL, *line.split()], capture_output=True, text=True, timeout=120)


def answer(line):
    return json.loads(flyball(f"model {line} --json").stdout)


class Model(unittest.TestCase):
    def test_solves_a_point(self):
        # One server and a delay of 1 each, two threads: 1 - Erlang B = 4/5.
        got = answer("--station 1:1 --delay 1 --threads 2")
        self.assertEqual(got["threads"], 2)
        self.assertAlmostEqual(got["throughput"], 0.8, 12)
        self.assertAlmostEqual(got["utilization"], 0.8, 12)

    def test_units_only_scale_the_answer(self):
        bare, timed = answer("--station 8:4 --delay 20"), answer("--station 8:4000us --delay 0.02s")
        self.assertEqual(bare["threads"], timed["threads"])
        self.assertAlmostEqual(1000 * bare["throughput"], timed["throughput"], 6)
        self.assertTrue(0.9 <= bare["utilization"] <= 0.97)
        self.assertIn(bare["threads"], [row["threads"] for row in bare["curve"]])

    def test_takes_several_stations_either_way(self):
        self.assertEqual(answer("--station 8:1 --station 8:2"), answer("--station 8:1 8:2"))

    def test_shows_the_curve_and_the_choice(self):
        self.assertRegex(flyball("model --station 8:4ms --delay 20ms").stdout, r"#+ <- flyball")

    def test_help_has_an_example(self):
        self.assertIn("flyball model --station", flyball("model --help").stdout)

    def test_bad_usage_is_one_line_and_status_2(self):
        for line, cause in [("", "subcommand"), ("nonsense", "nonsense"), ("model", "--station"),
                            ("model --station 8", "SERVERS:TIME"), ("model --station 0:1", "servers"),
                            ("model --station 8:0", "above 0"), ("model --station 8:nan", "nan"),
                            ("model --station 8:4parsecs", "parsecs"),
                            ("model --station 8:4ms --delay 20", "unit"),
                            ("model --station 8:1 --threads 0", "--threads"),
                            ("model --station 8:1 --threads 99999999999", "1000000"),
                            ("model --station 900000:1 --threads 900000", "at most")]:
            with self.subTest(line):
                got = flyball(line)
                self.assertEqual((got.returncode, got.stdout, got.stderr.count("\n")), (2, "", 1))
                self.assertIn(cause, got.stderr)


unittest.main()
