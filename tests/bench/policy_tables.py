#!/usr/bin/env python3
"""Measures the policies with `tenure sim`, and rewrites the tables of docs/policies.md."""

import argparse
import csv
import functools
import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import mean

ROOT = Path(__file__).resolve().parents[2]
TRACES = Path(os.environ.get("TENURE_TRACES", ROOT.parent / "shared" / "traces"))
PAGE = ROOT / "docs" / "policies.md"
BLOCK = 4096
MIB = 1 << 20

TRACE_ARGUMENTS = {
    "cloudphysics": ["cloudphysics_sample.vscsi"],
    "P2": ["arc_P2.lis.zst"],
    "P3": ["arc_P3.lis.zst"],
    "OLTP": ["arc_OLTP.lis.zst", "--sector-size", "4096"],
    "flashsim": ["flashsim.disksim.zst"],
}

# Linux 6.12 at the 10% sizes, from the traces' README: the share of read bytes kept off the disk,
# and MiB written to the SSD.
BCACHE = {"cloudphysics": (0.121, 1347), "P2": (0.429, 4373), "P3": (0.239, 1765),
          "OLTP": (0.622, 1154)}
DM_CACHE = {"cloudphysics": (-0.014, 296), "P2": (0.249, 155), "P3": (0.134, 62),
            "OLTP": (0.297, 244)}


@dataclass(frozen=True)
class Case:
    """One trace at one cache size, with the figures of ideal single-block caches."""

    trace: str
    share: str
    cache_mib: int
    blocks_touched: int
    lru_bytes: int
    lru: float
    arc: float
    s3fifo: float

    @property
    def name(self):
        return f"{self.trace}, {self.cache_mib} MiB"

    @property
    def third(self):
        return self.lru_bytes / 3


@dataclass(frozen=True)
class Outcome:
    hit_ratio: float
    written: int


def have_traces():
    return (TRACES / "reference.tsv").exists()


def load_cases():
    with open(TRACES / "reference.tsv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    ratio = {(r["trace"], r["share"], r["policy"]): float(r["read_hit_ratio"]) for r in rows}
    return [
        Case(r["trace"], r["share"], int(r["cache_mib"]), int(r["blocks_touched"]),
             int(r["blocks_written"]) * BLOCK,
             *(ratio[r["trace"], r["share"], policy] for policy in ("lru", "arc", "s3fifo")))
        for r in rows if r["policy"] == "lru"
    ]


@functools.cache
def run_sim(*arguments):
    program = os.environ.get("TENURE", ROOT / "build" / "tenure")
    done = subprocess.run([program, "sim", *arguments, "--wfue", "off", "--json"],
                          capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"tenure sim {' '.join(arguments)}: {done.stderr}")
    (row,) = json.loads(done.stdout)
    return Outcome(row["read_hit_ratio"], row["flash_bytes_written"])


def simulate(case, budget=None, policy="tenure", container="256KiB", without=()):
    """`budget` is in bytes for the whole trace, and `without` names parts to switch off."""
    file, *flags = TRACE_ARGUMENTS[case.trace]
    if budget is not None:
        flags += ["--write-budget", f"{100 * budget / BLOCK / case.blocks_touched:.4f}%"]
    for part in without:
        flags += ["--policy-param", f"tenure.{part}=false"]
    return run_sim(str(TRACES / file), "--cache-size", f"{case.cache_mib}MiB", "--policy", policy,
                   "--container-size", container, *flags)


def table(header, rows):
    def line(cells):
        return "| " + " | ".join(c if isinstance(c, str) else f"{c:.3f}" for c in cells) + " |"

    return "\n".join([line(header), "|---|" + "---:|" * (len(header) - 1), *map(line, rows)])


FIGURES = ["Hit ratio", "Writes", "Hit ratio, budgeted", "Writes, budgeted"]


def figures(case, **settings):
    free, held = simulate(case, **settings), simulate(case, case.third, **settings)
    return [free.hit_ratio, free.written / case.lru_bytes,
            held.hit_ratio, held.written / case.lru_bytes]


def for_each(function, cases):
    with ThreadPoolExecutor(int(os.environ.get("TENURE_JOBS", os.cpu_count()))) as pool:
        return list(pool.map(function, cases))


def column_means(rows):
    return [mean(column) for column in zip(*rows)]


def by_case(cases, **settings):
    rows = for_each(lambda c: [c.lru, c.arc, c.s3fifo, *figures(c, **settings)], cases)
    named = [[case.name, *row] for case, row in zip(cases, rows)]
    return table(["Case", "LRU", "ARC", "S3-FIFO", *FIGURES],
                 [*named, ["**Mean**", *column_means(rows)]])


def by_variant(cases, variants):
    return table(["Mean of the five larger caches", *FIGURES],
                 [[name, *column_means(for_each(functools.partial(figures, **settings), cases))]
                  for name, settings in variants.items()])


def large(cases):
    return [case for case in cases if case.share == "10"]


def kernel_table(cases):
    def cell(hit_ratio, mib):
        return f"{hit_ratio:.3f}; {mib:,.0f}"

    def ours(case, mib):
        outcome = simulate(case, mib * MIB)
        return cell(outcome.hit_ratio, outcome.written / MIB)

    def row(case):
        bcache, dm_cache = BCACHE[case.trace], DM_CACHE[case.trace]
        return [case.name, cell(*bcache), ours(case, bcache[1] / 2),
                cell(*dm_cache), ours(case, dm_cache[1])]

    return table(
        ["Case", "bcache", "`tenure` at half its writes", "dm-cache", "`tenure` at its writes"],
        for_each(row, [case for case in large(cases) if case.trace in BCACHE]))


TABLES = {
    "cases": by_case,
    "kernel": kernel_table,
    "large-containers": lambda cases: by_case(large(cases), container="2MiB"),
    "parts": lambda cases: by_variant(large(cases), {
        "`tenure`": {},
        "without grouping": {"without": ["grouping"]},
        "without copy-forward": {"without": ["copy_forward"]},
        "without admission": {"without": ["admission"]},
    }),
    "policies": lambda cases: by_variant(large(cases), {
        f"`{policy}`": {"policy": policy}
        for policy in ("tenure", "dare", "pannier", "ripq", "hgreedy", "lru", "fifo")
    }),
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="$TENURE names the program, $TENURE_TRACES the traces, and $TENURE_JOBS the runs "
        "at once.")
    parser.add_argument("--only", action="append", choices=TABLES, help="one table; may repeat")
    parser.add_argument("--print", action="store_true", help="leave the page as it is")
    options = parser.parse_args()
    if not have_traces():
        sys.exit(f"no reference.tsv in {TRACES}; set TENURE_TRACES to the folder of traces")
    cases = load_cases()
    for name in options.only or TABLES:
        text = TABLES[name](cases)
        print(text, end="\n\n", flush=True)
        if options.print:
            continue
        page, found = re.subn(rf"(<!-- table {name} -->\n).*?(<!-- end -->)", rf"\1{text}\n\2",
                              PAGE.read_text(encoding="utf-8"), flags=re.DOTALL)
        if found != 1:
            sys.exit(f"{PAGE} has no place marked <!-- table {name} -->")
        PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
