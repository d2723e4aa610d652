"""What people type out of habit from GNU xargs and GNU parallel, and the help that a shell gives."""
import os
import re
import subprocess
import unittest

from harness import Xargs, numbers, shell

SHOW = ["sh", "-c", 'printf "[%s]" "$@"; echo', "sh"]


class Habits(Xargs):
    def test_flags_have_their_usual_meaning(self):
        for items, words, wanted in [(b"", ["-r"], b""),
                                     (b"a b,,c\n", ["-d,"], b"[a b]\n[]\n[c\n]\n"),
                                     (b"a\tb", ["--delimiter", "\\011"], b"[a]\n[b]\n"),
                                     (b"a 'b c'\r\n\nd \ne\n", ["-L1"], b"[a][b c]\n[d][e]\n"),
                                     ("a b\nc\nd".encode("utf-16"), ["--max-lines=2"], b"[a][b][c]\n[d]\n"),
                                     (b"a\nEND\nb\n", ["-E", "END"], b"[a]\n"),
                                     (b"a\nb\nc\n", ["-n9", "-s", "38"], b"[a][b]\n[c]\n"),
                                     (b"a\n", ["-j", "200%", "--jobs=+1", "-j-1", "-j4"], b"[a]\n")]:
            with self.subTest(words):
                self.assertEqual(self.xargs(items, "-k", *words, *SHOW), wanted)
        for words in (["-i"], ["--replace"], ["-L1"], ["-L1", "-I{}"]):
            self.assertEqual(self.xargs(b"it's a", *words, *SHOW, "<{}>"), b"[<it's a>]\n")
        self.assertEqual(self.xargs(b"a", "-i%", "echo", "%", "{}", "{.}", "{1}"), b"a {} {.} {1}\n")
        self.assertEqual(self.flyball("xargs", "-t", "echo", "{}", input=b"a b").stderr, b"echo 'a b'\n")

    def test_what_does_not_fit_is_named_and_not_logged(self):
        self.assert_refused("xargs --joblog log -s 12 true", "item 2 does not fit", input=b"a\nfar too long\nb\n")
        self.assertEqual(self.read("log").count("exit"), 1)
        self.assert_refused("xargs -x -n3 -s 10 touch", "items 1 to 3", input=b"a\nb\nc\n")
        self.assert_refused("xargs -L1 true", "line 2", input=b"a\nit's\n")
        self.assertEqual(os.listdir(self.folder), ["log"])

    def test_parts_of_a_path(self):
        for item, wanted in [("a/b.c/d.tar.gz", "a/b.c/d.tar d.tar.gz a/b.c d.tar"), ("a.b/c", "a.b/c c a.b c"),
                             ("x.y", "x x.y . x"), ("/x", "/x x / x"), ("a//b/", "a//b/  a "), ("{.}.{}", "{.} {.}.{} . {.}")]:
            self.assertEqual(self.xargs(item.encode(), "echo", "{.}", "{/}", "{//}", "{/.}").decode(), wanted + "\n")
        self.assertEqual(self.xargs(b"a\nb\nc", "-kn2", "echo", "{#}", "{}", "${#}"), b"1 a b ${#}\n2 c ${#}\n")

    def test_a_list_on_the_command_line(self):
        self.assertEqual(self.xargs(b"unread", "-k", *SHOW, ":::", "a b", "", "-n"), b"[a b]\n[]\n[-n]\n")

    def test_other_tools_syntax_is_refused_by_name(self):
        for line, name in [("touch ::: a ::: b", ":::"), ("touch :::: list", "::::"), ("touch ::: a :::+ b", ":::+"),
                           ("::: a", ":::"), ("touch :::", "no items"), ("-i {} touch", "-I {}"), ("touch x_{1}.y", "{1}"),
                           ("touch {%.x}", "{%.x}"), ("-a one -a two touch", "once"), ("-a list touch ::: a", "--arg-file"), ("touch {1}", "{1}"), ("touch x{2.}", "{2.}"),
                           ("touch x{1} ::: a", "{1}"), ("touch x{%}", "{%}"), ("touch {=s/a/b/=}", "{=s/a/b/=}"),
                           ("--colsep , touch", "--colsep is an option of GNU parallel"), ("-rp touch", "-p is an option of GNU xargs"),
                           ("-J % touch", "BSD"), ("--halt now,fail=1 touch", "--halt now"), ("--halt=now touch", "--halt=now"),
                           ("-d ab touch", "'ab'"), ("-n", "-n needs a value")]:
            self.assert_refused(f"xargs {line}", name, input=b"a\n")
        self.assertEqual(os.listdir(self.folder), [])
        self.assertEqual(self.xargs(b"a", "echo", "x{2}", "${1}", "=[a]{1}/{2}", "f('{0} {1}')"), b"x{2} ${1} =[a]{1}/{2} f('{0} {1}') a\n")

    def test_a_script_is_never_repeated_in_place_of_running_it(self):
        for words in (shell("echo {}"), ["env", "bash", "-ec", "echo {}"], ["timeout", "99", "awk", "BEGIN{print({})}"],
                      [*shell("echo $0"), "{}"], ["printf", "%s\\n%.0s", "{}", "{}"]):
            got = self.flyball("xargs", "-k", "-n3", "-I{}", *words, input=numbers(6))
            self.assertEqual((got.stdout, got.stderr.count(b"each job gets one item")), (numbers(6), 1))
        self.assertEqual(self.xargs(b"a\nb", "-n2", "-I{}", *SHOW, "{}"), b"[a][b]\n")
        self.assertEqual(self.xargs(b"a\nb", "-k", "-L2", *SHOW, "{}"), b"[a]\n[b]\n")
        self.assertEqual(self.xargs(b"a\nb", "--dry-run", "-n2", "ssh", "box", "rm", "-r", "{}"), b"ssh box rm -r a b\n")

    def test_a_likely_trap_is_mentioned_once(self):
        for items, words, hint in [(b"a\nb\n", ["-I%", "true", "{}"], b"nowhere"), (b"a b c\n", ["-n1"], b"--gnu"),
                                   (b"a\nb\n", ["echo {} | wc"], b"sh -c"), (b"a\nb\n", ["-n2", "-I{}", "true", "{}"], b"once for each"),
                                   (b"a\nb\n", ["true", "f({1})"], b"as text"), (b"a\nb\n", ["-I@", "true", "@", "{.}"], b"as text")]:
            self.assertEqual(self.flyball("xargs", *words, input=items).stderr.count(hint), 1)
        (self.folder / "a b").touch()
        self.assertEqual(self.flyball("xargs", "true", input=b"a b\n").stderr, b"")


class ShellHelp(Xargs):
    def test_the_man_page_has_every_option(self):
        page = self.flyball("--man-page").stdout.decode().replace("\\-", "-").replace("\\&", "")
        sections = {part.split()[1]: part for part in page.split(".SS ")[1:]}
        self.assertGreaterEqual(len(sections), 8)
        for name, section in sections.items():
            for option in set(re.findall(r"--[a-z-]+", self.flyball(name, "--help").stdout.decode())) - {"--help"}:
                self.assertIn(option, section)

    def test_completion_knows_where_options_end(self):
        (self.folder / "completion").write_bytes(self.flyball("--bash-completion").stdout)
        script = '. ./completion; COMP_WORDS=(flyball "$@"); COMP_CWORD=$#; _flyball; echo "${COMPREPLY[*]}"'
        for line, wanted in [("xa", "xargs"), ("xargs -n 2 --ok", "--ok-status"), ("xargs --retries = 2 --ok", "--ok-status"),
                             ("xargs -rn 1 -I% --redis a : //b --ok", "--ok-status"),
                             ("xargs grep --ok", ""), ("xargs -a fi", ""), ("xargs -k compge", "compgen"), ("restart f --js", "--json")]:
            got = subprocess.run(["bash", "-c", script, "bash", *line.split()], cwd=self.folder, capture_output=True, text=True)
            self.assertEqual(got.stdout.strip(), wanted, line)


unittest.main()
