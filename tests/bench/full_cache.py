"""The time that a large, full cache takes to start, and the memory that it takes."""

import functools
import json
import os
import random
import time
from pathlib import Path

import nbd

from rig import MIB, BenchError, Comparison, Sample, Tenure, output_of

BLOCK = 4096
UNCOUNTED = 96 * MIB


class FullCache:
    """A real cache of zeroes, in a sparse file. It is filled by one program, in pieces of 64 KiB
    that are scattered over a disk of twice its size."""

    def __init__(self, rig, program, size):
        self.rig, self.program = rig, program
        cache, disk = rig.fresh_path("cache"), rig.fresh_path("disk")
        output_of("truncate", "--size", 2 * size, disk)
        output_of(program, "format", "--cache", cache, "--size", f"{size}B")
        self.arguments = ["--cache", cache, "--backing", disk, "--state-dir", rig.fresh_path("state")]
        self.fill(size)

    def serve(self, *flags, **variables):
        return Tenure(self.program, [*self.arguments, *flags], self.rig.fresh_path("socket"),
                      self.rig.fresh_path("log"), env={**os.environ, **variables})

    def fill(self, size):
        shim, piece = self.rig.fresh_path("shim"), 64 << 10
        output_of("cc", "-O2", "-shared", "-fPIC", "-o", shim, Path(__file__).with_name("skip_zeroes.c"))
        with self.serve("--policy", "fifo", LD_PRELOAD=str(shim), TENURE_IO="epoll") as daemon:
            client = nbd.NBD()
            client.connect_uri(daemon.uri())
            count = daemon.status()["cache_bytes"] * 98 // 100 // piece
            for number in random.Random(1).sample(range(2 * size // piece), count):
                client.aio_cache(piece, number * piece, completion=lambda _error: 1)
                while client.aio_in_flight() >= 32:
                    client.poll(-1)
            while client.aio_in_flight():
                client.poll(-1)

    def start(self, killed):
        """Times a start, up to the first answer. The one before it ended as `killed` says."""
        if killed:
            with self.serve() as daemon:
                daemon.process.kill()
        begun = time.monotonic()
        with self.serve() as daemon:
            took = time.monotonic() - begun
            status = daemon.status()
        if status["cached_bytes"] < 0.95 * status["cache_bytes"] or status["recovery"]["clean_stop"] == killed:
            raise BenchError(f"this was not the start of a full cache: {json.dumps(status)}")
        return Sample(took * 1000)

    def memory(self):
        """Stated and peak resident bytes for each block, under a load that touches every table."""
        with self.serve("--disk-cost", "8ms,150MB/s", "--trim=false") as daemon:
            size = daemon.status()["volumes"][0]["size_bytes"]
            daemon.load(rw="randread:16", rw_sequencer="sequential", bs="16k", size=size, norandommap=1,
                        io_size=size // 32)
            status = daemon.status()
            peak = next(int(line.split()[1]) << 10 for line in
                        Path(f"/proc/{daemon.process.pid}/status").read_text().splitlines()
                        if line.startswith("VmHWM"))
        return [(total - UNCOUNTED) / (status["cache_bytes"] / BLOCK)
                for total in (status["memory_needed_bytes"], peak)]


def full_cache(rig):
    """the start and the memory of a full cache of --gib; needs --release"""
    if not rig.options.release:
        raise BenchError("give --release, a binary of release 0.1.0")
    gib, rounds = rig.options.gib, min(3, rig.options.rounds)
    ours, quarter, theirs = (FullCache(rig, program, size << 20) for program, size in (
        (rig.options.tenure, gib << 10), (rig.options.tenure, gib << 8), (rig.options.release, gib << 10)))
    results = []
    for killed in (False, True):
        caches = (ours, theirs) if killed else (ours, theirs, quarter)
        samples = rig.in_turn({cache: functools.partial(cache.start, killed) for cache in caches}, rounds)
        what = f"Start of a full cache of {gib} GiB, {'killed' if killed else 'stopped'}"
        results.append(Comparison(what, "release 0.1.0", samples[ours], samples[theirs], at_most=0.167, unit=" ms"))
        if not killed:
            results.append(Comparison(what, "a quarter of the size", samples[ours], samples[quarter], at_most=4.4,
                                      unit=" ms"))
    stated, resident = ours.memory()
    results[-1].ours[-1].note = (f"beyond 96 MiB, it is stated to need {stated:.1f} bytes a block, and had at most "
                                 f"{resident:.1f} resident; the target is 24")
    return results
