"""The metrics example, scraped as Prometheus would. The argument is the program."""
import re
import shutil
import subprocess
import sys
import unittest
import urllib.request

EXAMPLE = sys.argv.pop(1)


class Metrics(unittest.TestCase):
    def setUp(self):
        name = b'a"b\\c\nflyball_limit 9 \xff'
        server = self.enterContext(subprocess.Popen([EXAMPLE, name], stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        url = server.stdout.readline().decode()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        self.text = ""
        while not re.search(r"run_seconds_count.* [1-9]\d*\n", self.text):
            self.text = direct.open(url.strip(), timeout=60).read().decode()

    def test_the_name_stays_one_label_and_histograms_add_up(self):
        samples = [line for line in self.text.splitlines() if not line.startswith("#")]
        for line in samples:
            self.assertIn(r'{pool="a\"b\\c\nflyball_limit 9 "', line)
        values = lambda name: [float(line.split()[-1]) for line in samples if line.startswith(f"flyball_{name}{{")]
        self.assertEqual(sum(values("controller_state")), 1)
        for name in ("run_seconds", "queue_wait_seconds"):
            buckets = values(f"{name}_bucket")
            self.assertEqual((buckets, buckets[-1:]), (sorted(buckets), values(f"{name}_count")))

    @unittest.skipUnless(shutil.which("promtool"), "promtool is not installed")
    def test_promtool_accepts_it(self):
        got = subprocess.run(["promtool", "check", "metrics"], input=self.text, capture_output=True, text=True)
        self.assertEqual((got.returncode, got.stderr), (0, ""))


unittest.main()
