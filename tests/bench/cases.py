"""Each case runs Tenure and its peers in turn, and returns a list of comparisons."""

import functools
import itertools
import json
import subprocess
import sys
import time

from against_release import against_release
from full_cache import full_cache
from recording import record
from rig import MIB, BenchError, Comparison, Sample, fio, output_of, rate_of

CACHE = 512 * MIB
DATA = 256 * MIB  # Fits the cache.


def require_hits(ratio, least=0.99):
    if ratio < least:
        raise BenchError(f"only {ratio:.1%} of the reads hit, so this did not measure hits")


def engine_case(rig, what, pattern, request_size, depth, at_least):
    disk = rig.disk(DATA)
    cache = rig.fresh_path("cache")
    objects = DATA // request_size
    rates = []
    passes = 0  # Of warming up, after the first.

    def peer():
        rig.fill(cache, DATA)  # A replay leaves its cache formatted, and so trimmed.
        # As Tenure's do, a large request's buffer must reach the device in one piece.
        [job] = fio(filename=cache, size=DATA, direct=1, ioengine="io_uring", iodepth=depth,
                    huge_pages=request_size > 4096,
                    rw="randread" if pattern == "uniform" else "read", bs=request_size, **rig.timed)
        rates.append(rate_of(job))
        return Sample(rates[-1])

    def engine():
        nonlocal passes
        while True:
            # A replay has a length and no time limit. The peer's rate makes the two about as long.
            requests = passes * objects + round(rates[-1] * rig.options.seconds)
            report = rig.replay(
                f"{pattern}:size={DATA}B,request-size={request_size}B,requests={requests},fill=true",
                "--cache", cache, "--cache-size", f"{CACHE}B", "--backing", disk, "--overwrite",
                "--depth", depth, "--warm-up", (1 + passes) * objects)
            if report["read_hit_ratio"] > 0.999 or passes > 60:
                require_hits(report["read_hit_ratio"])
                return Sample(report["iops"])
            passes = 2 * passes + 1  # A miss is not admitted while flash is behind.

    samples = rig.in_turn({"fio": peer, "tenure": engine})
    return [Comparison(what, "fio io_uring", samples["tenure"], samples["fio"], at_least)]


def engine_random(rig):
    """the engine alone: 4 KiB random hits at depth 32"""
    return engine_case(rig, "Engine, 4 KiB random hits, depth 32", "uniform", 4096, 32, 0.9)


def engine_sequential(rig):
    """the engine alone: 1 MiB sequential hits at depth 32"""
    return engine_case(rig, "Engine, 1 MiB sequential hits, depth 32", "sequential", MIB, 32, 0.9)


def engine_single(rig):
    """the engine alone: 4 KiB random hits at depth 1"""
    return engine_case(rig, "Engine, 4 KiB random hits, depth 1", "uniform", 4096, 1, 0.85)


def threads(rig):
    """two threads against one: 4 KiB random hits in two shards on tmpfs"""
    disk, cache = rig.disk(DATA), rig.memory_folder / "cache"
    objects = DATA // 4096
    requests = round(500_000 * rig.options.seconds)

    def run(count):
        report = rig.replay(
            f"uniform:size={DATA}B,request-size=4KiB,requests={4 * objects + requests},fill=true",
            "--cache", cache, "--cache-size", f"{CACHE}B", "--backing", disk, "--overwrite",
            "--depth", 32, "--warm-up", 5 * objects, "--shards", 2, "--threads", count)
        require_hits(report["read_hit_ratio"])
        return Sample(report["iops"])

    samples = rig.in_turn({count: functools.partial(run, count) for count in (2, 1)})
    return [Comparison("Engine, 4 KiB random hits on tmpfs, two threads", "one thread",
                       samples[2], samples[1], 1.7)]


def nbd_hits(rig):
    """NBD: 4 KiB random read hits at depth 32"""
    reads = {"rw": "randread", "size": DATA, **rig.timed}
    with (rig.tenure(CACHE, "--backing", rig.disk(DATA)) as daemon,
          rig.nbdkit("null", str(DATA)) as null, rig.qemu_nbd(rig.disk(DATA)) as qemu):
        daemon.warm(DATA)
        with daemon.hit_ratio() as ratio:
            samples = rig.in_turn({server: functools.partial(server.load, **reads)
                                   for server in (daemon, null, qemu)})
    require_hits(ratio[0])
    what = "NBD, 4 KiB random read hits"
    return [Comparison(what, "nbdkit null", samples[daemon], samples[null], 0.9),
            Comparison(what, "qemu-nbd", samples[daemon], samples[qemu], 2)]


def nbd_writes(rig):
    """NBD: 4 KiB random writes in write-back that fit the cache, at depth 32"""
    size = DATA // 2
    writes = {"rw": "randwrite", "size": size, **rig.timed}
    with (rig.tenure(CACHE, "--backing", rig.disk(size), "--mode", "write-back") as daemon,
          rig.nbdkit("--filter=cache", "file", rig.disk(size), "cache=writeback") as peer):
        for server in (daemon, peer):
            server.load(**writes)
        samples = rig.in_turn({server: functools.partial(server.load, **writes)
                               for server in (daemon, peer)})
    return [Comparison("NBD, 4 KiB random writes, write-back", "nbdkit cache filter",
                       samples[daemon], samples[peer], 1.5)]


def nbd_flushes(rig):
    """NBD: 4 KiB random writes in write-back, each with a FLUSH, one at a time"""
    size = DATA // 2
    writes = {"rw": "randwrite", "size": size, "iodepth": 1, "fsync": 1, **rig.timed}
    with (rig.tenure(CACHE, "--backing", rig.disk(size), "--mode", "write-back") as daemon,
          rig.qemu_nbd(rig.disk(size)) as peer):
        samples = rig.in_turn({server: functools.partial(server.load, **writes)
                               for server in (daemon, peer)})
        status = daemon.status()
        if status["flushes"] < 0.9 * status["writes"]:
            raise BenchError("fio did not flush each write")
        samples[daemon][-1].note = (f"{daemon.metric('flash_flushes_total') / status['flushes']:.2f} "
                                    "flushes of the device for each FLUSH")
    return [Comparison("NBD, 4 KiB writes with a FLUSH each, write-back", "qemu-nbd",
                       samples[daemon], samples[peer], 0.9)]


def nbd_misses(rig):
    """NBD: 4 KiB random reads that all miss, at depth 32"""
    cache, stretch = 128 * MIB, 512 * MIB
    disk = rig.disk_apart(3 * stretch)

    def misses(daemon, offset, size):
        with daemon.hit_ratio() as ratio:
            # Within one pass, fio reads no block twice.
            sample = daemon.load(rw="randread", offset=offset, size=size,
                                 runtime=rig.timed["runtime"])
        if ratio[0] > 0:
            raise BenchError(f"{ratio[0]:.1%} of the reads hit")
        return sample

    def run(mode):
        # Read-around would turn half of these misses into hits.
        with rig.tenure(cache, "--backing", disk, "--mode", mode, "--read-around", "false") as daemon:
            filling = misses(daemon, 0, cache * 7 // 8)
            full = misses(daemon, stretch, stretch)
            if mode == "pass-through":
                return filling, full, misses(daemon, 2 * stretch, stretch)
            # The policy admits misses again once it has seen such blocks come back.
            daemon.load(rw="randread", bs="64k", iodepth=2, offset=stretch, size=stretch)
            before = daemon.metric("container_erasures_total")
            reclaiming = misses(daemon, 2 * stretch, stretch)
            erasures = daemon.metric("container_erasures_total") - before
            if erasures < 10 * rig.options.seconds:
                raise BenchError(f"only {erasures} erasures, so this did not measure reclaim")
            reclaiming.note = f"{erasures} erasures"
            return filling, full, reclaiming

    samples = rig.in_turn({mode: functools.partial(run, mode)
                           for mode in ("write-through", "pass-through")})
    return [Comparison(f"NBD, 4 KiB random read misses, {state}", "pass-through",
                       *([phases[phase] for phases in runs] for runs in samples.values()), 0.9)
            for phase, state in enumerate(("while filling", "in a full cache", "while reclaiming"))]


def tail_on_tmpfs(rig):
    """tail-latency with the cache on tmpfs, which never stalls a read"""
    return tail_latency(rig, in_memory=True)


def tail_latency(rig, in_memory=False):
    """the 99th percentile of hits while the cache reclaims, destages and checkpoints"""
    hot, other, rate = 16 * MIB, 256 * MIB, 4000
    seeds = itertools.count(1)
    churn = {"rw": "randrw", "size": other, "norandommap": 1}
    seconds = 2 * rig.options.seconds
    paced = {"bs": "4k", "iodepth": 8, "rate_iops": rate, "rate_process": "poisson"}
    timed = {"time_based": 1, "runtime": f"{round(seconds * 1000)}ms"}
    busy_work = {}
    bare_file = rig.disk(128 * MIB)

    def percentile_of(job, note=""):
        return Sample(job["read"]["clat_ns"]["percentile"]["99.000000"] / 1000, note=note)

    def work_of(daemon):
        return {"erasures": daemon.metric("container_erasures_total"),
                "checkpoints": daemon.metric("checkpoints_total"),
                "MiB destaged": daemon.metric("destaged_bytes_total") // MIB,
                "MiB appended": daemon.metric("flash_written_bytes_total") // MIB,
                "flushes": daemon.metric("flash_flushes_total")}

    def run(daemon, busy):
        hits = {"uri": daemon.uri("hot"), "rw": "randread", "size": hot}
        beside = {"uri": daemon.uri("other"), **churn} if busy else hits
        if not busy:
            output_of(daemon.program, "flush", "--control", daemon.control)
        before = work_of(daemon)
        with daemon.hit_ratio() as ratio:
            measured, _ = fio(hits, beside, ioengine="nbd", randseed=next(seeds), **paced, **timed)
        # The churn evicts a few hot blocks. Their misses can only raise the percentile.
        require_hits(ratio[0], least=0.95)
        work = {name: count - before[name] for name, count in work_of(daemon).items()}
        if busy and not (work["erasures"] and work["MiB destaged"]):
            raise BenchError(f"the cache was not busy: {work}")
        if busy:
            busy_work.update(work)
        counts = (f"{count} {name}" for name, count in work.items())
        return percentile_of(measured, ", ".join([f"{ratio[0]:.1%} hits", *counts]))

    def run_bare(busy):
        """What the device does to reads under the busy cache's appends and flushes alone."""
        reads = {"rw": "randread", "size": hot, **paced}
        appends = {"rw": "write", "offset": hot, "bs": "256k",
                   "rate": round(busy_work["MiB appended"] * MIB / seconds),
                   "fdatasync": max(1, 4 * busy_work["MiB appended"] // busy_work["flushes"])}
        measured, _ = fio(reads, appends if busy else reads, filename=bare_file, direct=1,
                          ioengine="io_uring", randseed=next(seeds), **timed)
        return percentile_of(measured)

    with rig.tenure(128 * MIB, "--backing", f"hot={rig.disk_apart(hot)}", "--backing",
                    f"other={rig.disk_apart(other)}", "--mode", "write-back",
                    "--max-dirty-age", "2s", in_memory=in_memory) as daemon:
        for _ in range(3):
            daemon.load("other", io_size=other // 2, randseed=next(seeds), **churn)
            daemon.warm(hot)
        # The policy has yet to learn that the hot blocks outlast the churn.
        fio({"uri": daemon.uri("hot"), "rw": "randread", "size": hot},
            {"uri": daemon.uri("other"), **churn}, ioengine="nbd", time_based=1, runtime=8, **paced)
        samples = rig.in_turn({busy: functools.partial(run, daemon, busy) for busy in (True, False)})
    if in_memory:
        return [Comparison("NBD, 99th percentile of hits in a busy cache on tmpfs", "a quiet cache",
                           samples[True], samples[False], at_most=2, unit=" µs")]
    bare = rig.in_turn({busy: functools.partial(run_bare, busy) for busy in (True, False)})
    return [Comparison("NBD, 99th percentile of hits in a busy cache", "a quiet cache",
                       samples[True], samples[False], unit=" µs"),
            Comparison("No Tenure: 99th percentile of fio's reads beside the same appends and flushes",
                       "fio's reads alone", bare[True], bare[False], unit=" µs")]


def find_trace(rig, name):
    trace = rig.options.traces / name
    if trace.exists():
        return trace
    print(f"skipped: there is no {trace}", file=sys.stderr)
    return None


def slow_disk(rig):
    """a real trace on a disk of 5 ms that takes four requests at a time"""
    source = find_trace(rig, "arc_OLTP.lis.zst")
    if not source:
        return []
    trace = rig.folder / "start.lis"
    with subprocess.Popen(["zstd", "-dcq", source], stdout=subprocess.PIPE) as unpack:
        trace.write_bytes(b"".join(itertools.islice(unpack.stdout, rig.options.trace_requests)))
        unpack.kill()

    with rig.nbdkit("--threads=4", "--filter=delay", "file", rig.disk(DATA), "delay-read=5ms",
                    "delay-write=5ms") as disk:
        bare = rig.replay(trace, "--target", disk.uri(), "--depth", 4, "--wrap")
        cached = rig.replay(trace, "--cache", rig.fresh_path("cache"), "--cache-size", "64MiB",
                            "--backing", disk.uri(), "--depth", 4, "--wrap")
    ratio = cached["read_hit_ratio"]
    note = f"the hit ratio of {ratio:.3f} predicts {1 / (1 - ratio):.2f}"
    return [Comparison("OLTP trace on a 5 ms disk", "the bare disk",
                       [Sample(cached["iops"], note=note)], [Sample(bare["iops"])])]


def sim_speed(rig):
    """`tenure sim` with the default policy, against the single-block LRU model"""

    def run(trace, policy):
        start = time.monotonic()
        [result] = json.loads(output_of(rig.options.tenure, "sim", trace, "--cache-size", "10%",
                                        "--policy", policy, "--wfue", "off", "--json"))
        return Sample(result["requests"] / (time.monotonic() - start))

    results = []
    for name, file in (("OLTP", "arc_OLTP.lis.zst"), ("CloudPhysics", "cloudphysics_sample.vscsi")):
        if trace := find_trace(rig, file):
            samples = rig.in_turn({policy: functools.partial(run, trace, policy)
                                   for policy in ("tenure", "unit-lru")})
            results.append(Comparison(f"Simulation of the {name} trace", "`unit-lru`",
                                      samples["tenure"], samples["unit-lru"], 0.5))
    return results


CASES = {case.__name__.replace("_", "-"): case
         for case in (engine_random, engine_sequential, engine_single, threads, nbd_hits, record,
                      nbd_writes, nbd_flushes, nbd_misses, tail_on_tmpfs, tail_latency, slow_disk,
                      sim_speed, against_release, full_cache)}
