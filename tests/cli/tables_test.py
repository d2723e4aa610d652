"""The tables that flyball restart, idle and liveness read. The argument is the program."""
import json
import os
import random
import statistics
import subprocess
import unittest
from datetime import datetime, timedelta, timezone

from harness import FIXTURES, CommandTest

EPOCH = 1_772_366_400
# Every tenth is a stall.
DURATIONS = [40 + n % 17 if n % 10 else 2000 + n for n in range(1, 61)]
MEAN = statistics.mean(DURATIONS)


def lines(form, values=DURATIONS):
    return "".join(form.format(value) + "\n" for value in values)


def date(time, minutes_east=0):
    return datetime.fromtimestamp(EPOCH + time, timezone(timedelta(minutes=minutes_east)))


class Tables(CommandTest):
    def read(self, line, text):
        command, *options = line.split()
        got = self.flyball(command, "-", "--json", *options,
                           input=text.encode() if isinstance(text, str) else text)
        self.assertEqual(got.returncode, 0, (got.stderr, text[:200]))
        return json.loads(got.stdout)

    def refused(self, line, text, cause):
        command, *options = line.split()
        with self.subTest(text[:60]):
            self.assert_refused([command, "-", *options], cause, input=text.encode())

    def warning(self, command, text):
        got = self.flyball(command, "-", input=text)
        self.assertEqual(got.returncode, 0, got.stderr)
        return got.stderr.decode()


class Durations(Tables):
    def assert_mean(self, text, options="", mean=MEAN, unit=None):
        with self.subTest(text[:40]):
            got = self.read("restart " + options, text)
            self.assertAlmostEqual(got["without_restart"]["mean"], mean)
            self.assertEqual(got["unit"], unit)

    def test_a_bare_comma_is_not_guessed(self):
        pairs = lines("200,{}")
        for text, options in ((pairs, ""), (pairs, "--column 1"), ("Export\n" + pairs, ""),
                              (pairs + "200\n", ""), ("1,5\n2,5\n", ""), ("a 1,5\nb 2,5\n", "")):
            self.refused("restart " + options, text, "may be one number or two columns")
        self.refused("restart", pairs, "standard input line 1: '200,41'")
        self.assert_mean(pairs, "--column 2")
        self.assert_mean(lines("{},200"), "--column 1 --separator ,")
        self.assert_mean("1,5\n2,5\n", "--decimal-mark ,", 2)

    def test_a_decimal_comma_shows_itself(self):
        for text in ("1,05\n2,95\n", "ms\n1,5\n2,5\n", "1,5\n2\n2,5\n", "a 1,05\nb 2,95\n",
                     "Export\nms\n1,5\n2,0\n2,500\n"):
            self.assert_mean(text, mean=2)

    def test_thousands_separators(self):
        grouped = lines("{:,}")
        self.refused("restart", grouped, "line 10, column 1: '2,010' may have")
        self.assert_mean(grouped, "--decimal-mark .")
        self.assert_mean(grouped.replace(",", "."), "--decimal-mark ,")
        self.assert_mean(lines("{:,.1f}", DURATIONS[::-1]))
        self.refused("restart", "id;ms\n7;1.234,5\n3;2.345,5\n", "--column")

    def test_units(self):
        self.assert_mean(lines("{}ms"), unit="ms")
        self.assert_mean(lines("GET {} ms"), unit="ms")
        self.assert_mean("500ms\n1.5 s\n1m1s\n", mean=21_000, unit="ms")
        self.assert_mean("took_s\n500ms\n1.5\n", mean=1, unit="s")
        self.assert_mean("0:00:30\n1:00:30\n", mean=1830, unit="s")
        self.refused("restart", "38ms\n40\n", "line 2, column 1: '40' has no unit")
        self.refused("restart", "status,took\n200,38ms\n404,2s\n", "--column")
        self.assertEqual(self.read("restart --cost 0.5s", lines("{}ms")),
                         self.read("restart --cost 500", lines("{}ms")))
        self.refused("restart --cost 5ms", lines("{}"), "--cost")

    def test_totals(self):
        named = "host,ms\n" + lines("a,{}")
        self.refused("restart", named + "Total:,5\n", "line 62, column host: 'Total:' marks")
        self.refused("restart", named + "Average,\n", "marks a summary")
        self.refused("restart", named + "Subtotal,5\nb,5\n", "line 62")
        self.refused("restart", lines("{}") + f"{sum(DURATIONS)}\n", "line 61")
        self.assert_mean("op,ms\nsum,1\nsort,2\nsum,3\n", mean=2)
        self.assert_mean("op,ms\nsort,1\nmean,2\nmean,3\n", mean=2)
        for text in (named + "Total,5\nMax,3\n", "host,ms\nTotal,5\na,2\nb,3\n", "id,host,ms\nx,a,2\n-,Total,2\n"):
            self.refused("restart", text, "'Total' marks")
        self.assertIn("'Total' in line 2", self.warning("restart", b"a;1\nTotal;1\nb;3\n"))
        self.assert_mean("a;1\n" * 5 + "Total;5\n", "--all-rows", 10 / 6)

    def test_durations_of_different_kinds_are_not_pooled(self):
        self.refused("restart", "900 Milliseconds\n2 Seconds\n", "'Seconds' is not the unit")
        self.refused("restart", "real 0.5\nuser 0.1\nsys 0.1\n" * 2, "time(1)")
        self.refused("restart", "1 day 02:00:00\n2 days 12:00:00\n", "day")
        self.refused("restart", "ms\n760\n2.400\n18.000\n", "thousands")
        self.assertIn("time of day", self.warning("restart", b"00:00:01,200\n00:00:09,200\n".replace(b",", b";")))
        self.assertIn("one number", self.warning("restart", b"200,38\n504\n200,7\n"))

    def test_the_output_of_other_tools(self):
        self.assert_mean(" ms | censored\n----+---------\n  1 | f\n  3 | f\n(2 rows)\n", mean=2)
        self.assert_mean("0:00.50\n1:03.50\n", mean=32, unit="s")
        self.assert_mean("500 \u00b5s\n1.5 ms\n", mean=1000, unit="\u00b5s")
        self.assert_mean('"a \\" b" 1\n"c" 3\n', "--column 2", 2)

    def test_columns_are_not_guessed(self):
        self.refused("restart", "id,took\n" + lines("{},PT5S", range(20)), "--column")
        self.refused("restart --column ms", "ms,ms\n1,2\n", "several columns 'ms'")
        self.assert_mean("id,Total (ms)\n1,5\n", "--column total_ms", 5)

    def test_warns_of_a_heading_that_may_be_a_duration(self):
        self.assertIn("'about 7'", self.warning("restart", b"about 7\n8\n9\n"))
        self.assertEqual(self.warning("restart", b"p99\n8\n9\n"), "")


class Traces(Tables):
    def length(self, text, options=""):
        return self.read("idle " + options, text)["length_s"]

    def test_access_logs(self):
        log = ('a.example - - [01/Mar/2026:12:00:00 +0000] "GET /a,b;c HTTP/1.0" 200 5\n'
               '::1 - bob [01/Mar/2026:13:09:00 +0100] "GET /"x" y" 400 - "-" "Bot (a; b) \\"c"\n')
        plain = self.read("idle", "0,a\n540,b\n")
        for text in (log, lines("site:80 {}", log.splitlines())):
            self.assertEqual(self.read("idle", text), plain)
        self.assertEqual(self.read("idle --client-column 2", log), self.read("idle", "0,a\n540,a\n"))
        self.refused("idle", log * 2 + "c.example - - [01/Ma", "line 5")
        for old, new in (("bob", "a user"), (" - ", ", 10.0.0.1 - ")):
            self.assertEqual(self.read("idle", lines("{}", [line.replace(old, new, 1) for line in log.splitlines()])), plain)
        request = '"x - - [01/Mar/2026:10:00:00 +0000] ""GET /"" 200 5"'
        self.assertEqual(self.read("idle", f"time_s,client,line\n0,a,{request}\n540,b,{request}\n"), plain)

    def test_units_of_bare_times(self):
        self.assertEqual(self.length("time_min,client\n1,a\n3,a\n"), 120)
        self.assertEqual(self.length("time,client\n1000,a\n3000,a\n", "--time-unit ms"), 2)
        days = "time,client\n46082.5,a\n46083.25,a\n"
        self.refused("idle", days, "--time-unit d")
        self.assertEqual(self.length(days, "--time-unit d"), 18 * 3600)

    def test_doubtful_times(self):
        for first, second, cause in (
                ("2026-03-01T12:00:00Z", "2026-03-01T12:09:00", "line 2 has a date with a zone"),
                ("2026-03-01T12:00:00Z", "5", "in one form"),
                ("1772366400", "1772366400000", "is Unix time in ms"),
                ("20260301120000", "20260301120900", "too large"),
                ("01/02/2026 12:00", "02/02/2026 12:00", "not a number or a date"),
                ("2026-02-28", "2026-02-30", "line 3"), ("23:59:00", "00:01:00", "line 2"),
                ("2026-03-01 11:00 AM", "2026-03-01 1:00 PM", "line 2")):
            self.refused("idle", f"time,client\n{first},a\n{second},a\n", cause)

    def test_doubtful_columns(self):
        self.refused("idle", "7,2026-03-01\n8,2026-03-02\n", "--client-column")
        self.refused("idle", "2026-03-01 12:00 CET a\n2026-03-01 12:09 CET b\n", "no header")
        self.refused("idle", "day,client,time_ms\n2026-03-01,a,5\n", "--time-column")
        self.refused("idle", f"epoch,client,time_ms\n{EPOCH},a,5\n", "--time-column")
        self.assertEqual(self.length("timestamp,client,time\n2026-03-01,a,5\n2026-03-02,a,7\n"), 86400)
        self.assertEqual(self.length("40000,a\n40100,b\n"), 100)
        self.refused("idle --client-column 1", "1,a\n2,b\n", "both column 1")
        self.refused("idle", "client,time\na,1\nb,2\nTotal,3\n", "marks a summary")

    def test_warns_of_names_that_look_alike(self):
        def with_second(name):
            return self.warning("idle", "1,zo\u00eb\n2,".encode() + name)

        for name in ("Zo\u00eb", "zoe\u0308", "zo\u00eb.", "\uff5ao\u00eb"):
            self.assertIn("two names", with_second(name.encode()))
        self.assertIn("two names", with_second(b"zo\xeb"))
        self.assertEqual(with_second(b"Zoa"), "")

    def test_limits(self):
        with open(self.folder / "big", "wb") as big:
            big.truncate((256 << 20) + 1)
        self.assert_refused("idle big", "limit of 268435456 bytes")
        self.refused("idle", "1," * 200_000, "limit of 100000 columns")

    def test_one_long_line_takes_little_memory(self):
        def peak(text):
            (self.folder / "t").write_text(text)
            process = self.start("restart", "t", stderr=subprocess.DEVNULL)
            return os.wait4(process.pid, 0)[2].ru_maxrss << 10

        size = 4_000_000
        self.assertLess(peak("1," * (size // 2)) - peak("1,"), 10 * size)


class Records(CommandTest):
    def test_a_misspelt_type_is_not_passed_over(self):
        text = (FIXTURES / "trace-v1.jsonl").read_text()
        (self.folder / "t").write_text(text.replace('"sample"', '"Sample"', 1))
        self.assert_refused("report t --json", "line 3 of t: 'Sample'")


class Spellings(Tables):
    """The same data gives the same answer, however it is written."""

    @staticmethod
    def time_spelling(draw):
        def east():
            return draw.choice((0, 60, -300, 330))

        return draw.choice((
            str, lambda time: str(EPOCH + time), lambda time: f"{1000 * (EPOCH + time):.0f}",
            lambda time: f"{1_000_000 * (EPOCH + time):.0f}", lambda time: f"{1000 * time:.0f} ms",
            lambda time: f"{time // 60:.0f}m{time % 60}s",
            lambda time: date(time, east()).isoformat(),
            lambda time: date(time).isoformat().replace("+00:00", "Z"),
            lambda time: date(time, east()).strftime("%Y-%m-%d %H:%M:%S.%f %z"),
            lambda time: date(time).strftime("%Y%m%dT%H%M%S.%fZ"),
            lambda time: date(time).strftime("%Y-%m-%d %H:%M:%S.%f")))

    @staticmethod
    def spell(draw, columns, rows):
        """Takes the option and usual heading of each column. Returns options and bytes."""
        order = list(range(len(columns)))
        naming = draw.choice(("usual", "own", "number", "place"))
        if naming != "place":
            draw.shuffle(order)
        headings = [usual if naming == "usual" else f"col{i}" for i, (_, usual) in enumerate(columns)]
        options = [f"{columns[i][0]} {headings[i] if naming == 'own' else place + 1}"
                   for place, i in enumerate(order) if naming in ("own", "number")]
        separator = draw.choice((",", ", ", ";", "\t", "|", " ", "   "))
        quote = draw.choice(("", "", '"'))
        table = [headings, *rows] if naming in ("usual", "own") else rows
        text = [separator.join(quote + row[i] + quote for i in order) for row in table]
        text = draw.choice(([], ["Export", ""])) + text + draw.choice(([], [""], ["", ""]))
        return " ".join(options), draw.choice(("\n", "\r\n", "\r")).join(text).encode(
            draw.choice(("utf-8", "utf-8-sig", "utf-16")))

    def check(self, command, columns, make_rows, spellings, figures=lambda answer: answer):
        answers = []
        for seed in range(spellings):
            draw = random.Random(seed)
            options, text = self.spell(draw, columns, make_rows(draw))
            if command == "restart" and not options:
                options = "--column took" if b"t\0o\0" in text or b"took" in text else "--column 1"
            with self.subTest(seed=seed):
                answers.append(figures(self.read(f"{command} {options}", text)))
                self.assertEqual(answers[-1], answers[0], text[:200])

    def test_restart(self):
        def rows(draw):
            form = draw.choice(("{}", "{:.2f}", "{:e}", "{}ms", "{} msec"))
            return [(form.format(time), "no") for time in DURATIONS[:20]]

        self.check("restart", (("--column", "took"), ("--censored-column", "censored")), rows, 30,
                   lambda answer: (answer["without_restart"], answer["durations"]))

    def test_idle(self):
        dice = random.Random(1)
        uses = [(dice.randrange(20_000) / 2, f"10.0.0.{dice.randrange(4)}") for _ in range(30)]

        def rows(draw):
            spell = self.time_spelling(draw)
            return [(spell(time), client) for time, client in uses]

        self.check("idle", (("--time-column", "Timestamp"), ("--client-column", "client")), rows, 60)

    def test_liveness(self):
        intervals = (("a", 0, 50.5, 1), ("a", 50.5, 90, 0), ("a", 90, 200, 1), ("b", 0, 200, 1))

        def rows(draw):
            spell = self.time_spelling(draw)
            states = draw.choice(("01", ("down", "up"), ("FALSE", "TRUE")))
            return [(node, spell(start), spell(end), states[up])
                    for node, start, end, up in intervals]

        self.check("liveness", [(f"--{name}-column", name) for name in ("node", "start", "end", "up")],
                   rows, 5)


if __name__ == "__main__":
    unittest.main()
