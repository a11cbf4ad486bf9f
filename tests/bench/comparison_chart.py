#!/usr/bin/env python3
"""Draws the README's chart, and rewrites its figures, from the tables in docs/measurements."""

import argparse
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from xml.sax.saxutils import escape

ROOT = Path(__file__).resolve().parents[2]
CHART = "docs/images/comparison.svg"
# The colours differ in lightness too, for readers who cannot tell the hues apart.
CACHES = {"Tenure": "#0b62c4", "bcache": "#e08a1e", "dm-cache": "#8c959f"}

WIDTH = 760
TOP = 68
BAR = 13
GROUP = BAR * len(CACHES) + 11
SAVED_LEFT, SAVED_WIDTH = 150, 310
WRITES_LEFT, WRITES_WIDTH = 525, 175


@dataclass(frozen=True)
class Result:
    saved: float  # Percent of the bare disk's time.
    written_mib: float


def table(page, *columns):
    """The rows of the first table on a page that has these columns, as dictionaries."""
    text = (ROOT / "docs/measurements" / page).read_text(encoding="utf-8")
    for found in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]]
                            for line in found.splitlines())
        if set(columns) <= set(header):
            return [{name: row[header.index(name)] for name in columns} for row in rows]
    raise ValueError(f"{page} has no table with the columns {', '.join(columns)}")


def number(cell):
    return float(re.search(r"\d[\d,]*\.?\d*", cell)[0].replace(",", ""))


def figure(page, column, where):
    """The number in `column` of the one row whose cells are as in `where`."""
    rows = [row for row in table(page, column, *where) if where.items() <= row.items()]
    if len(rows) != 1:
        raise ValueError(f"{page} has {len(rows)} rows with {where}, and the README needs one")
    return number(rows[0][column])


def comparison():
    """Each cache's result by trace and mode. An empty cell repeats the one above it."""
    cases = {}
    trace = mode = ""
    for row in table("comparison.md", "Trace", "Mode", "Cache", "Disk time", "SSD writes, MiB"):
        trace, mode = row["Trace"] or trace, row["Mode"] or mode
        cases.setdefault((trace, mode), {})[row["Cache"]] = Result(
            100 * (1 - number(row["Disk time"])), number(row["SSD writes, MiB"]))
    for case, results in cases.items():
        if missing := CACHES.keys() - results.keys():
            raise ValueError(f"comparison.md lacks {', '.join(missing)} for {', '.join(case)}")
    return cases


def percent(value):
    return f"{round(value)}%".replace("-", "−")


def label(x, y, words, more=""):
    return f'<text x="{x:.0f}" y="{y}"{more}>{escape(words)}</text>'


def bar(left, y, length, cache, words):
    """A bar with its value. A negative one runs to the left of the axis."""
    return [f'<rect x="{left + min(length, 0):.1f}" y="{y}" width="{abs(length):.1f}" '
            f'height="{BAR - 2}" fill="{CACHES[cache]}"/>',
            label(left + max(length, 0) + 5, y + 10, words, ' font-size="11"')]


def chart(cases):
    bold = ' font-weight="bold"'
    bottom = TOP + GROUP * len(cases)
    most = max(results[cache].written_mib for results in cases.values() for cache in CACHES)
    parts = [label(SAVED_LEFT, TOP - 12, "Disk time saved (more is better)", bold),
             label(WRITES_LEFT, TOP - 12, "SSD writes, MiB (less is better)", bold),
             label(16, bottom + 14, "Disk time is modelled at 8 ms a seek and 150 MB/s. Real "
                   "traces on emulated devices, with no write budget.", ' font-size="11"')]
    for place, (cache, colour) in enumerate(CACHES.items()):
        left = SAVED_LEFT + 95 * place
        parts += [f'<rect x="{left}" y="16" width="12" height="12" fill="{colour}"/>',
                  label(left + 17, 27, cache)]
    for place, ((trace, mode), results) in enumerate(cases.items()):
        top = TOP + GROUP * place
        parts += [label(16, top + 16, trace, bold), label(16, top + 31, mode)]
        for row, cache in enumerate(CACHES):
            result, y = results[cache], top + BAR * row
            parts += bar(SAVED_LEFT, y, SAVED_WIDTH * result.saved / 100, cache,
                         percent(result.saved))
            parts += bar(WRITES_LEFT, y, WRITES_WIDTH * result.written_mib / most, cache,
                         f"{result.written_mib:,.0f}")
    parts += [f'<path d="M{left} {TOP - 4}V{bottom - 9}" stroke="#57606a"/>'
              for left in (SAVED_LEFT, WRITES_LEFT)]
    height = bottom + 28
    # An image cannot know the colour of the page behind it, so it brings its own background.
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
        f'viewBox="0 0 {WIDTH} {height}" role="img" font-family="Helvetica, Arial, sans-serif" '
        'font-size="12" fill="#1f2328">',
        "<title>Disk time saved and SSD writes of Tenure, bcache and dm-cache</title>",
        f'<rect width="{WIDTH}" height="{height}" rx="8" fill="#f6f8fa"/>', *parts, "</svg>\n"])


def paragraphs(cases):
    """The README's figures, by the name of their place."""
    def saved(cache):
        values = [results[cache].saved for results in cases.values()]
        return f"{percent(min(values))} to {percent(max(values))}"

    def wear(cache):
        values = [each["Tenure"].written_mib / each[cache].written_mib for each in cases.values()]
        return f"{min(values):.1f} to {max(values):.1f}"

    def mean_saved(column):
        return percent(100 * (1 - figure("policies.md", column, {"Case": "**Mean**"})))

    def speed(case):
        return figure("performance.md", "Ratio (range)", {"Case": case, "Peer": "qemu-nbd"})

    hits = speed("NBD, 4 KiB random read hits")
    flushed = speed("NBD, 4 KiB writes with a FLUSH each, write-back")
    return {
        "saved": (
            f"On real traces, **Tenure saved {saved('Tenure')} of the disk's time**, where bcache "
            f"saved {saved('bcache')} and dm-cache {saved('dm-cache')}.\n"
            "The times are modelled and the devices emulated; "
            "[Comparison](docs/measurements/comparison.md) has the method."),
        "costs": (
            f"With no write budget, Tenure wrote {wear('bcache')} times as much flash as bcache, "
            f"and {wear('dm-cache')} times as much as dm-cache.\n"
            "A budget costs little. In [simulations](docs/measurements/policies.md) of the traces "
            f"that it was tuned on, Tenure saves {mean_saved('Disk time')} of the\ndisk's time in "
            f"write-through, and {mean_saved('Budgeted')} with a third of an ideal LRU cache's "
            f"writes. That cache saves {mean_saved('LRU')}.\n\n"
            "On a [two-core virtual machine](docs/measurements/performance.md), 4 KiB read hits "
            f"over NBD ran at {hits:.1f} times qemu-nbd's rate,\nand writes with a FLUSH each at "
            f"{flushed:.1f} times."),
    }


def current_files():
    """What the chart and the README should hold, by path."""
    cases = comparison()
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    for name, text in paragraphs(cases).items():
        readme, found = re.subn(rf"(<!-- figures {name} -->\n).*?(<!-- end -->)",
                                rf"\g<1>{text}\n\2", readme, flags=re.DOTALL)
        if found != 1:
            raise ValueError(f"README.md has no place marked <!-- figures {name} -->")
    return {CHART: chart(cases), "README.md": readme}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="only say whether they are stale")
    check = parser.parse_args().check
    try:
        files = current_files()
    except ValueError as error:
        sys.exit(str(error))
    for name, text in files.items():
        path = ROOT / name
        if not check:
            path.write_text(text, encoding="utf-8")
        elif not path.exists() or path.read_text(encoding="utf-8") != text:
            sys.exit(f"{name} is stale; run tests/bench/comparison_chart.py")


if __name__ == "__main__":
    main()
