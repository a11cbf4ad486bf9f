"""Reads the manual: its code blocks, the comments around them, its links and its anchors."""

import re
import shlex
import textwrap
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FENCE = re.compile(r"^(?P<indent> *)```(?P<info>.*)\n(?P<body>(?:.*\n)*?)(?P=indent)```$", re.M)
COMMENT = re.compile(r"^ *<!-- (?P<verb>given|expect[a-z ]*): (?P<text>.*) -->$", re.M)


@dataclass
class Block:
    """A fenced block, with the `given` comments above it and the `expect` comments below it."""

    place: str
    info: list
    text: str
    given: list
    expected: list = field(default_factory=list)

    @property
    def runs(self):
        return self.info == ["sh", "run"]

    def lines(self):
        """The words of each line, where an operator such as | or & is a word of its own."""
        for line in self.text.replace("\\\n", " ").splitlines():
            lexer = shlex.shlex(line, posix=True, punctuation_chars=True)
            lexer.whitespace_split = True
            if words := list(lexer):
                yield words


class Page:
    def __init__(self, path, text=None):
        self.path = path
        self.name = str(path.relative_to(ROOT))
        self.text = path.read_text(encoding="utf-8") if text is None else text
        self.prose = FENCE.sub("", self.text)

    def blocks(self):
        blocks, given = [], []
        marks = [*FENCE.finditer(self.text), *COMMENT.finditer(self.text)]
        for mark in sorted(marks, key=re.Match.start):
            line = self.text.count("\n", 0, mark.start()) + 1
            place = f"{self.name}:{line}"
            if mark.re is FENCE:
                body = textwrap.dedent(mark["body"])
                blocks.append(Block(place, mark["info"].split(), body, given))
                given = []
            elif mark["verb"] == "given":
                given.append(mark["text"])
            elif blocks and blocks[-1].runs:
                blocks[-1].expected.append((mark["verb"], mark["text"]))
            else:
                raise AssertionError(f"{place}: this comment follows no `sh run` block")
        return blocks

    def code_spans(self):
        return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", self.prose)]

    def links(self):
        return [link for link in re.findall(r"\]\(([^)\s]+)\)", self.prose)
                if not re.match(r"[a-z]+:", link)]

    def anchors(self):
        """As GitHub makes them from the headings."""
        anchors = []
        for heading in re.findall(r"^#+ (.*)$", self.prose, re.M):
            anchor = stem = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
            repeats = 0
            while anchor in anchors:
                repeats += 1
                anchor = f"{stem}-{repeats}"
            anchors.append(anchor)
        return anchors


def all_pages():
    return [Page(path) for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]]


def leads_somewhere(link, start):
    """Whether a relative link, with its anchor, can be followed from a page or a folder."""
    name, _, anchor = link.partition("#")
    folder = start if start.is_dir() else start.parent
    target = (folder / name).resolve() if name else start
    return target.exists() and (not anchor or anchor in Page(target).anchors())


def split_at(words, operators):
    parts = [[]]
    for word in words:
        if word in operators:
            parts.append([])
        else:
            parts[-1].append(word)
    return [part for part in parts if part]
