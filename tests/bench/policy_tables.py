#!/usr/bin/env python3
"""Measures the policies with `tenure sim`, and rewrites the tables of docs/measurements/policies.md."""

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
PAGE = ROOT / "docs" / "measurements" / "policies.md"
BLOCK = 4096
MIB = 1 << 20

TRACE_ARGUMENTS = {
    "cloudphysics": ["cloudphysics_sample.vscsi"],
    "P2": ["arc_P2.lis.zst"],
    "P3": ["arc_P3.lis.zst"],
    "OLTP": ["arc_OLTP.lis.zst", "--sector-size", "4096"],
    "flashsim": ["flashsim.disksim.zst"],
}

# The names of the cases in disk-time.tsv.
TIMED_TRACES = {
    "cloudphysics_sample.vscsi": "CloudPhysics", "arc_P2.lis.zst": "P2", "arc_P3.lis.zst": "P3",
    "flashsim.disksim.zst": "FlashSim", "windows_pc.msr.csv.zst": "Windows PC",
    "windows_boot.msr.csv.zst": "Windows boot", "msn_fs.msr.csv.zst": "MSN files",
    "financial1_50k.msr.csv.zst": "Financial1",
}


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
    disk_time: float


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
    return Outcome(row["read_hit_ratio"], row["flash_bytes_written"], row["disk_time_share"])


def simulate(case, budget=None, policy="tenure", container="256KiB", more=()):
    """`budget` is in bytes for the whole trace, and `more` has further flags."""
    file, *flags = *TRACE_ARGUMENTS[case.trace], *more
    if budget is not None:
        flags += ["--write-budget", f"{100 * budget / BLOCK / case.blocks_touched:.4f}%"]
    return run_sim(str(TRACES / file), "--cache-size", f"{case.cache_mib}MiB", "--policy", policy,
                   "--container-size", container, *flags)


def table(header, rows):
    def line(cells):
        return "| " + " | ".join(c if isinstance(c, str) else f"{c:.3f}" for c in cells) + " |"

    return "\n".join([line(header), "|---|" + "---:|" * (len(header) - 1), *map(line, rows)])


def figures(case, fields, **settings):
    """The named fields and the writes, with no budget and then with one."""
    return [figure
            for outcome in (simulate(case, **settings), simulate(case, case.third, **settings))
            for figure in (*(getattr(outcome, field) for field in fields),
                           outcome.written / case.lru_bytes)]


def for_each(function, cases):
    with ThreadPoolExecutor(int(os.environ.get("TENURE_JOBS", os.cpu_count()))) as pool:
        return list(pool.map(function, cases))


def column_means(rows):
    return [mean(column) for column in zip(*rows)]


def by_case(cases):
    rows = for_each(lambda c: [c.lru, c.arc, c.s3fifo, *figures(c, ["hit_ratio"])], cases)
    named = [[case.name, *row] for case, row in zip(cases, rows)]
    return table(["Case", "LRU", "ARC", "S3-FIFO", "Hit ratio", "Writes", "Hit ratio, budgeted",
                  "Writes, budgeted"], [*named, ["**Mean**", *column_means(rows)]])


def by_variant(cases, variants):
    # OLTP's pages seem to be numbered in order of first use, which flatters read-around.
    cases = [case for case in cases if case.share == "10" and case.trace != "OLTP"]

    def means(settings):
        return column_means(
            for_each(lambda case: figures(case, ["disk_time", "hit_ratio"], **settings), cases))

    return table(["Mean of four", "Disk time", "Hit ratio", "Writes", "Disk time, budgeted",
                  "Hit ratio, budgeted", "Writes, budgeted"],
                 [[name, *means(settings)] for name, settings in variants.items()])


def timed_figures(case, shards):
    """Ideal LRU's disk time, then ours and our writes, in the order of disk_time_table()."""
    def ours(*flags):
        outcome = run_sim(str(TRACES / case["trace"]), "--cache-size", f"{case['cache_mib']}MiB",
                          "--container-size", "256KiB", "--shards", str(shards), *flags)
        return outcome.disk_time, outcome.written / BLOCK / int(case["lru_blocks_written"])

    return [float(case["lru_through"]), *ours(), *ours("--write-budget", case["third_budget"]),
            float(case["lru_back"]), *ours("--mode", "write-back")]


def disk_time_table(_cases):
    with open(TRACES / "disk-time.tsv", newline="", encoding="utf-8") as file:
        cases = list(csv.DictReader(file, delimiter="\t"))
    rows, sharded = (for_each(functools.partial(timed_figures, shards=shards), cases)
                     for shards in (1, 4))
    return table(["Case", "LRU", "Disk time", "Writes", "Budgeted", "Writes", "LRU, write-back",
                  "Write-back", "Writes"],
                 [*([f"{TIMED_TRACES[case['trace']]}, {case['cache_mib']} MiB", *row]
                    for case, row in zip(cases, rows)),
                  ["**Mean**", *column_means(rows)],
                  ["**Mean, four shards**", *column_means(sharded)]])


def without(part):
    return {"more": ["--policy-param", f"tenure.{part}=false"]}


TABLES = {
    "disk-time": disk_time_table,
    "cases": by_case,
    "parts": lambda cases: by_variant(cases, {
        "`tenure`": {},
        "without read-around": {"more": ["--read-around", "false"]},
        "without grouping": without("grouping"),
        "without copy-forward": without("copy_forward"),
        "without admission": without("admission"),
        "with 2 MiB containers": {"container": "2MiB"},
    }),
    "policies": lambda cases: by_variant(cases, {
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
