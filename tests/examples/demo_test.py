"""The demo on a small file. The argument is the program."""
import csv
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

DEMO = sys.argv.pop(1)


class Demo(unittest.TestCase):
    def enrich(self, text, encoding="utf-8"):
        with tempfile.TemporaryDirectory() as folder:
            source, target = Path(folder, "in.csv"), Path(folder, "out.csv")
            source.write_bytes(text.encode(encoding))
            got = subprocess.run([DEMO, target, source], capture_output=True, text=True, timeout=120)
            return got, list(csv.reader(target.read_text().splitlines())) if target.exists() else None

    def test_writes_each_row_once_and_compares(self):
        rows = [[f'say "{i}", é', str(i % 7)] for i in range(100)]
        lines = ['"' + note.replace('"', '""') + '";' + client for note, client in rows]
        got, written = self.enrich("Export\r\n\r\nnote;client\r\n" + "\r\n".join(lines), "utf-16")
        self.assertEqual(written[0], ["note", "client", "region"])
        self.assertEqual([row[:2] for row in written[1:]], rows)
        self.assertEqual(len({tuple(row[1:]) for row in written[1:]}), 7)
        self.assertIn("oversized", got.stdout)

    def test_names_a_fault(self):
        for text, cause in [("a,b\n", "no events"), ("a,b\n1,2\n3\n4,5\n", "line 3")]:
            got, written = self.enrich(text)
            self.assertEqual((got.returncode, written), (2, None))
            self.assertIn(cause, got.stderr)


unittest.main()
