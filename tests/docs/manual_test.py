"""The manual's commands work, its links lead somewhere, and the README's figures are current.

docs/internals/testing.md says how a page marks its blocks.
"""

import functools
import os
import re
import subprocess
import sys
import tomllib
import unittest
from concurrent.futures import ThreadPoolExecutor

from pages import ROOT, Page, all_pages, leads_somewhere, split_at
from sandbox import TENURE, Refused, Sandbox

PAGES = all_pages()
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
OPERATORS = {"|", "&", "&&", "||", ";", ">", "<"}
CODE = ["base", "cmake", "config", "daemon", "ftl", "io", "packaging", "policies", "replay",
        "scripts", "systemd", "tests", ".ci"]


def follow(page):
    """Does what a page says, from top to bottom. Returns what went wrong, if anything."""
    with Sandbox() as sandbox:
        for block in page.blocks():
            try:
                for situation in block.given:
                    sandbox.give(situation)
                if block.info[:1] == ["toml"] and len(block.info) == 2:
                    sandbox.save(block.info[1], block.text)
                if block.runs:
                    run(block, sandbox)
            except AssertionError as error:
                return f"{block.place}: {error}"
    return None


def run(block, sandbox):
    lines = list(block.lines())
    if any(words[-1] == "&" for words in lines[:-1]):
        raise AssertionError("end the block after &, since a reader's shell will not wait for it")
    if not block.expected and lines[-1][-1] != "&":
        raise AssertionError("say what it should do, in an `expect` comment below the block")
    output = "".join(sandbox.run(words) for words in lines)
    for verb, text in block.expected:
        sandbox.check(verb, text, output)


@functools.cache
def usage(*command):
    """The flags and the subcommands that --help lists."""
    text = subprocess.run([TENURE, *command, "--help"], capture_output=True, text=True,
                          check=True).stdout
    options = re.findall(r"^  (-\S+)", text, re.M)
    subcommands = re.findall(r"^  (\w+) ", text.partition("Subcommands:")[2].split("\n\n")[0], re.M)
    return set(FLAG.findall(" ".join(options))), subcommands


def unknown_to_tenure(arguments):
    command = []
    for word in arguments:
        if word not in usage(*command)[1]:
            break
        command.append(word)
    if not command and arguments and arguments[0].islower() and not FLAG.match(arguments[0]):
        return arguments[:1]
    return sorted(set(FLAG.findall(" ".join(arguments))) - usage(*command)[0])


def unknown_in(block):
    """What a block names that the program, or the source tree, does not have."""
    if block.info[:1] == ["toml"]:
        return [key for key in tomllib.loads(block.text) if f"--{key}" not in usage("serve")[0]]
    unknown = []
    for line in block.lines() if block.info[:1] == ["sh"] else []:
        for words in split_at(line, OPERATORS):
            while words and (words[0] == "sudo" or re.match(r"\w+=", words[0])):
                words = words[1:]
            program = words[0] if words else ""
            if program in ("tenure", "build/tenure"):
                unknown += unknown_to_tenure(words[1:])
            elif program.split("/")[0] in CODE and not os.access(ROOT / program, os.X_OK):
                unknown.append(program)
    return unknown


def unknown_on(page):
    """On-flash magic strings begin with "tenure " too, so that page's prose is left out."""
    return [*(f"{block.place}: {word}" for block in page.blocks() for word in unknown_in(block)),
            *(f"{page.name}: {word} in `{span}`" for span in page.code_spans()
              if span.startswith("tenure ") and page.path.name != "on-flash-format.md"
              for word in unknown_to_tenure(span.split()[1:]))]


def unmarked(page):
    """A guide must say of each shell block whether it runs. Elsewhere `sh` means `sh check`."""
    is_guide = page.name == "README.md" or page.path.parent.name == "guides"
    allowed = [["sh", "run"], ["sh", "check"], *([] if is_guide else [["sh"]])]
    return [block.place for block in page.blocks()
            if (block.info not in allowed if block.info[:1] in (["sh"], ["bash"], ["console"])
                else re.search(r"^(\$ |sudo )?tenure ", block.text, re.M))]


def broken_links(page):
    return [f"{page.name}: {link}" for link in page.links() if not leads_somewhere(link, page.path)]


class Manual(unittest.TestCase):
    def assert_none(self, faults, what):
        faults = [fault for fault in faults if fault]
        if faults:
            self.fail("\n".join([what, *faults]))

    def test_the_commands_do_what_the_pages_say(self):
        pages = [page for page in PAGES if any(block.runs for block in page.blocks())]
        self.assertLessEqual({"README.md", "getting-started.md", "changing.md", "runbook.md"},
                             {page.path.name for page in pages})
        with ThreadPoolExecutor(4) as pool:
            self.assert_none(pool.map(follow, pages), "These blocks fail:")

    def test_every_command_flag_and_script_exists(self):
        self.assert_none(sum(map(unknown_on, PAGES), []), "These do not exist:")

    def test_every_shell_block_says_its_kind(self):
        self.assert_none(sum(map(unmarked, PAGES), []), "Mark these `sh run` or `sh check`:")

    def test_links_lead_somewhere(self):
        self.assert_none(sum(map(broken_links, PAGES), []), "These links are broken:")

    def test_the_index_lists_every_page(self):
        listed = Page(ROOT / "docs/README.md").links()
        self.assert_none([page.name for page in PAGES if page.path.name != "README.md"
                          and page.name.removeprefix("docs/") not in listed],
                         "docs/README.md lacks these:")

    def test_pages_that_the_code_names_exist(self):
        files = [path for folder in CODE for path in (ROOT / folder).rglob("*") if path.is_file()]
        named = [(path, link) for path in files for link in re.findall(
            r"\bdocs/[\w/-]+\.(?:md|svg)(?:#[\w-]+)?", path.read_text(errors="replace"))]
        self.assertTrue(named)
        self.assert_none([f"{path.relative_to(ROOT)}: {link}" for path, link in named
                          if not leads_somewhere(link, ROOT)], "These are not in the manual:")

    def test_the_chart_and_the_readme_follow_the_measurements(self):
        done = subprocess.run([sys.executable, ROOT / "tests/bench/comparison_chart.py", "--check"],
                              capture_output=True, text=True, check=False)
        self.assertEqual(done.returncode, 0, done.stderr)


class Mistakes(unittest.TestCase):
    """The checks above notice a page that is wrong."""

    def guide(self, name, right, wrong):
        page = Page(ROOT / "docs/guides" / name)
        self.assertIn(right, page.text)
        return Page(page.path, page.text.replace(right, wrong))

    def test_a_command_that_fails(self):
        page = self.guide("getting-started.md", "64MiB", "4KiB")
        self.assertIn("ended with status", follow(page))

    def test_a_command_with_another_outcome(self):
        page = self.guide("changing.md", "set --mode write-back", "set --mode write-around")
        self.assertIn("is not met", follow(page))

    def test_a_wrong_flag_in_a_block_that_is_not_run(self):
        page = self.guide("getting-started.md", "--ublk --write", "--ublock --write")
        self.assertRegex(" ".join(unknown_on(page)), "--ublock$")

    def test_an_unmarked_block(self):
        self.assertTrue(unmarked(self.guide("deployment.md", "```sh check", "```sh")))

    def test_a_lost_anchor(self):
        self.assertTrue(broken_links(self.guide("runbook.md", "(#after-a-crash)", "(#crash)")))

    def test_the_sandbox_refuses_what_lies_outside_it(self):
        # These are only translated, and never run.
        with Sandbox() as sandbox:
            for line in ["tenure format --cache /dev/EXAMPLE", "tenure format --cache /dev/sdb1",
                         "tenure serve --backing a=../EXAMPLE", "tenure serve --ublk",
                         "tenure serve --nbd unix:/run/EXAMPLE", "tenure status > EXAMPLE",
                         "tenure serve --nbd example.invalid:1", "nbdinfo nbd://example.invalid",
                         "curl example.invalid", "mount EXAMPLE"]:
                with self.subTest(line), self.assertRaises(Refused):
                    sandbox.command(line.split())


if __name__ == "__main__":
    unittest.main()
