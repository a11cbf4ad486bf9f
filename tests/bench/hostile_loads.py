#!/usr/bin/env python3
"""Loads that a cache cannot help, or that could mislead read-around, through `tenure sim`.

Prints the share of the bare disk's modelled time that each leaves, and fails if one is above 1.02.
"""

import argparse
import itertools
import json
import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SECTOR, BLOCK, KIB, MIB = 512, 4096, 1 << 10, 1 << 20
MOST_HARM = 1.02
MOST_LAPS = 20  # A load also ends once it has moved this many times the cache's size.

SETTINGS = {
    "write-through": [],
    "budget of 10%": ["--write-budget", "10%"],
    "write-back": ["--mode", "write-back"],
    "write-back on 20%": ["--mode", "write-back", "--write-budget", "20%"],
    "four shards": ["--shards", "4"],
    "no read-around": ["--read-around", "false"],
    "disk reads ahead": ["--disk-cost", "8ms,150MB/s,128KiB"],
    "disk charges by the byte": ["--disk-cost", "0,150MB/s"],
}

# Each load yields (operation, offset, length) without end, for a cache of `cache` bytes.


def uniform(draw, cache):
    while True:
        yield "R", draw.randrange(100 * cache // BLOCK) * BLOCK, BLOCK


def large_reads(draw, cache):
    while True:
        yield "R", draw.randrange(5 * cache // BLOCK) * BLOCK, MIB


def strides(step):
    def load(_draw, _cache):
        for offset in range(0, 1 << 44, step):
            yield "R", offset, BLOCK

    return load


def backward_scan(_draw, _cache):
    for offset in range(1 << 40, 0, -16 * KIB):
        yield "R", offset, 16 * KIB


def unaligned_scan(_draw, _cache):
    for offset in range(SECTOR, 1 << 44, 13 * SECTOR):
        yield "R", offset, 13 * SECTOR


def loop(operation, caches, length):
    def load(_draw, cache):
        for offset in itertools.cycle(range(0, int(caches * cache), length)):
            yield operation, offset, length

    return load


def scan_over_hot_spots(draw, cache):
    """Each hit within a scan could cost the seek that gets the disk past it."""
    while True:
        for _ in range(200):
            yield "R", draw.randrange(16 * cache // (256 * KIB)) * 256 * KIB, 32 * KIB
        for offset in range(0, 16 * cache, 32 * KIB):
            yield "R", offset, 32 * KIB


def unaligned_writes(draw, cache):
    while True:
        yield "W", draw.randrange(100 * cache // SECTOR) * SECTOR, draw.randint(1, 7) * SECTOR


def write_scan_over_dirty_spots(draw, cache):
    """Each dirty block within a scan could split it, and so could a budget that comes and goes."""
    while True:
        for _ in range(40):
            yield "W", draw.randrange(4 * cache // BLOCK) * BLOCK, BLOCK
        for offset in range(0, 4 * cache, 64 * KIB):
            yield "W", offset, 64 * KIB


def local_then_random(draw, cache, switch_after):
    for _ in range(switch_after // 8):
        start = draw.randrange(100 * cache // BLOCK)
        for block in draw.sample(range(48), 8):
            yield "R", (start + block) * BLOCK, BLOCK
    yield from uniform(draw, cache)


def loads(requests):
    return {
        "uniform reads over 100 caches": uniform,
        "reads of 1 MiB over 5 caches": large_reads,
        "stride of 64 KiB": strides(64 * KIB),
        "stride of 1 MiB": strides(MIB),
        "backward scan": backward_scan,
        "unaligned scan": unaligned_scan,
        "loop over 1.5 caches": loop("R", 1.5, 16 * KIB),
        "loop over 3 caches": loop("R", 3, 64 * KIB),
        "scan over hot spots": scan_over_hot_spots,
        "unaligned small writes": unaligned_writes,
        "unaligned write loop": loop("W", 3, 13 * SECTOR),
        "write scan over dirty spots": write_scan_over_dirty_spots,
        "local, then uniform": lambda draw, cache: local_then_random(draw, cache, requests // 2),
    }


def disk_time_share(trace, cache, flags):
    program = os.environ.get("TENURE", ROOT / "build" / "tenure")
    output = subprocess.check_output(
        [program, "sim", trace, "--format", "alibaba", "--cache-size", str(cache),
         "--container-size", "256KiB", "--wfue", "off", "--json", *flags])
    return json.loads(output)[0]["disk_time_share"]


def trace_lines(load, requests, cache):
    moved = 0
    for number, (operation, offset, length) in zip(range(requests), load(random.Random(1), cache)):
        yield f"0,{operation},{offset},{length},{1000 * number}\n"
        moved += length
        if moved >= MOST_LAPS * cache:
            return


def measure(requests, cache):
    """{load: {setting: share of the bare disk's time}}"""
    shares = {}
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder, "load.csv")
        for name, load in loads(requests).items():
            trace.write_text("".join(trace_lines(load, requests, cache)))
            shares[name] = {setting: disk_time_share(trace, cache, flags)
                            for setting, flags in SETTINGS.items()}
    return shares


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="$TENURE names the program.")
    parser.add_argument("--requests", type=int, default=100_000, help="the most in each load")
    parser.add_argument("--cache-mib", type=int, default=32)
    options = parser.parse_args()
    shares = measure(options.requests, options.cache_mib * MIB)
    print("load", *SETTINGS, sep="\t")
    for name, row in shares.items():
        print(name, *(f"{share:.3f}" for share in row.values()), sep="\t")
    if max(max(row.values()) for row in shares.values()) > MOST_HARM:
        sys.exit(f"a load takes more than {MOST_HARM} of the bare disk's time")


if __name__ == "__main__":
    main()
