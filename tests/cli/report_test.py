"""flyball report, as a user runs it, and its page as a browser sees it."""
import json
import os
import re
import shutil
import subprocess
import unittest
from html.parser import HTMLParser

from harness import FIXTURES, CommandTest

TRACE = (FIXTURES / "trace-v1.jsonl").read_text()
RECORDS = [json.loads(line) for line in TRACE.splitlines()]
KEYED = [json.loads(line) for line in (FIXTURES / "trace-v1-destinations.jsonl").read_text().splitlines()]
MARKUP = """</title></h1><script>document.title='run'</script><img src=x onerror="alert(1)">&amp;"""


class Page(HTMLParser):
    """The text inside each kind of element."""

    def __init__(self, html):
        super().__init__()
        self.texts, self.last = {}, []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.last = self.texts.setdefault(tag, [])
        self.last.append("")

    def handle_endtag(self, tag):
        self.last = []

    def handle_data(self, data):
        if self.last:
            self.last[-1] += data


class Report(CommandTest):
    def report(self, trace):
        (self.folder / "t").write_bytes(trace if isinstance(trace, bytes) else trace.encode())
        return self.answer("report t -o page.html"), (self.folder / "page.html").read_text()

    def test_shows_everything_in_a_version_1_trace(self):
        got, html = self.report(TRACE)
        self.assertEqual(got["succeeded"], sum(one.get("succeeded", 0) for one in RECORDS))
        page = Page(html).texts
        self.assertLessEqual({"Limit", "Throughput", "Latency", "Failures", "Throughput measured at each limit"}, set(page["title"]))
        self.assertEqual([text.strip() for text in page["td"][2::3]], [one["text"] for one in RECORDS if "text" in one])
        self.assertRegex(html, r'<rect x="[^>]*fill="#d5efdc"')
        self.assertNotRegex(html, r"src=|href=|url\(|nan|inf\b")

    def test_reads_it_however_it_was_saved_and_ignores_what_is_newer(self):
        wanted = self.report(TRACE)
        for saved in (TRACE.replace("\n", "\r\n\r\n").encode("utf-16"), TRACE.strip().encode("utf-8-sig"),
                      "My trace\n" + TRACE, TRACE.replace('"time"', '"new":[],"time"') + '{"type":"new"}\n'):
            self.assertEqual(self.report(saved), wanted)

    def test_any_cut_after_the_header_leaves_a_report(self):
        for length in range(TRACE.index("\n"), len(TRACE), 197):
            got, html = self.report(TRACE[:length])
            self.assertEqual(got["cut_off"], not TRACE[:length].strip().endswith("}"))
            self.assertEqual("cut off" in html, got["cut_off"])

    def test_a_day_makes_a_small_page(self):
        sample = next(one for one in RECORDS if one["type"] == "sample")
        day = [{**sample, "time": n + 1, "elapsed": 1, "limit": n % 7 + 1, "running": n % 7 + 1} for n in range(86_400)]
        got, html = self.report("\n".join(map(json.dumps, [RECORDS[0], *day])))
        self.assertEqual(got["seconds"], 86_400)
        self.assertIn(">hours<", html)
        self.assertLess(len(html), 200_000)

    @unittest.skipUnless(shutil.which("chromium"), "Chromium is not installed")
    def test_markup_in_a_name_stays_text_in_chromium(self):
        hostile = [{**one, **{key: MARKUP for key in ("name", "text", "state") if key in one}} for one in RECORDS]
        self.report("\n".join(map(json.dumps, hostile)))
        dom = subprocess.run(
            ["chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
             "--disable-background-networking", "--disable-component-update", f"--user-data-dir={self.folder}/profile",
             *(["--no-sandbox"] if os.geteuid() == 0 else []), "--dump-dom", (self.folder / "page.html").as_uri()],
            capture_output=True, text=True, timeout=200, check=True).stdout
        page = Page(dom).texts
        self.assertEqual((page["h1"], page["title"][0], page["td"][2].strip()), ([MARKUP], f"flyball: {MARKUP}", MARKUP))
        self.assertEqual(len(page["svg"]), 5)
        self.assertFalse({"script", "img"} & set(page))

    def report_of(self, records):
        got, html = self.report("\n".join(map(json.dumps, records)))
        cells = [text.strip() for text in Page(html.partition('class="counts">')[2].partition("</table>")[0]).texts.get("td", [])]
        return got, html, [cells[at:at + 7] for at in range(0, len(cells), 7)]

    def test_shows_the_busiest_destinations(self):
        self.assertNotIn("destination", self.report(TRACE)[1])
        got, html, rows = self.report_of(KEYED)
        last = {one["destination"]: one for one in KEYED if one["type"] == "destination"}
        wanted = sorted(last.values(), key=lambda one: -one["total_succeeded"] - one["total_failed"])
        self.assertEqual([[*row[1:4], row[6]] for row in rows],
                         [[str(one[key]) for key in ("destination", "total_succeeded", "total_failed", "limit")] for one in wanted])
        self.assertEqual((got["succeeded"], got["decisions"]), (sum(one["total_succeeded"] for one in wanted), 0))
        page = Page(html).texts
        self.assertIn("Limit of each destination", page["title"])
        self.assertLessEqual({one["text"] for one in KEYED if "text" in one}, {text.strip() for text in page["td"]})
        self.assertNotRegex(html, r"nan|inf\b")

    def test_a_destination_that_was_forgotten_keeps_its_counts(self):
        line = next(one for one in KEYED if one["type"] == "destination")
        readings = [{**line, "time": n, "total_succeeded": count, "total_failed": 0} for n, count in enumerate([5, 9, 2, 3])]
        self.assertEqual(self.report_of([KEYED[0], *readings])[2][0][2], "12")

    def test_many_destinations_make_a_small_page(self):
        line = next(one for one in KEYED if one["type"] == "destination")
        many = [{**line, "time": n, "destination": f"key {n % 50}", "total_succeeded": n} for n in range(30_000)]
        _, html, rows = self.report_of([KEYED[0], *many])
        self.assertEqual((len(rows), rows[0][1]), (20, "key 49"))
        self.assertLess(len(html), 200_000)

    def test_keys_stay_text(self):
        for key in (MARKUP, "<script>", "a" + "é" * 40 + "b"):
            _, html, rows = self.report_of([{**one, "destination": key} for one in KEYED])
            page = Page(html).texts
            self.assertEqual((rows[0][1], page["summary"]), (key, [f"Decisions for {key}"]))
            self.assertFalse({"script", "img"} & set(page))

    def test_bad_input_is_one_line_and_status_2(self):
        head, _, rest = TRACE.partition("\n")
        for text, cause in [("", "not a flyball trace"), (rest, "not a flyball trace"),
                            (TRACE.replace('"version":1', '"version":2'), "version 2"),
                            (f"{head}\n{{\n{rest}", "line 2"), (TRACE + TRACE, "second trace"),
                            (f'{head}\n{{"type":"sample"}}', "'time'"),
                            (re.sub(r'"limit":[\d.]+', '"limit":-1', TRACE), "'limit'")]:
            (self.folder / "t").write_text(text)
            self.assert_refused("report t -o page.html", cause)
        self.assertFalse((self.folder / "page.html").exists())
        os.truncate(self.folder / "t", 2**30 + 1)
        os.link(self.folder / "t", self.folder / "twin")
        for line, cause in [("t -o p", "1 GiB"), ("t -o t", "same file"), ("t -o twin", "same file"),
                            ("missing -o p", "missing")]:
            self.assert_refused(f"report {line}", cause)


unittest.main()
