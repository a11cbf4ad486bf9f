"""Hits and misses beside another build of Tenure.

A shared host changes its speed by a quarter from one second to the next, which would hide a
difference of a few percent. So both daemons run together, and their clients take turns in slices
far shorter than that.
"""

import contextlib
import copy
import signal
import subprocess
import time

from rig import MIB, BenchError, Comparison, Sample, output_of

SLICE = 0.03  # Seconds.


@contextlib.contextmanager
def stopped_reader(daemon, offset, size):
    """fio, making random reads of 4 KiB at depth 32 whenever it is let run."""
    before = daemon.status()["reads"]
    with subprocess.Popen(["fio", "--thread", "--name=reads", "--ioengine=nbd", f"--uri={daemon.uri()}",
                           "--rw=randread", "--bs=4k", "--iodepth=32", f"--offset={offset}",
                           f"--size={size}", "--time_based", "--runtime=1h"],
                          stdout=subprocess.DEVNULL) as client:
        try:
            while daemon.status()["reads"] == before:
                if client.poll() is not None:
                    raise BenchError("fio ended before it had read anything")
            client.send_signal(signal.SIGSTOP)
            yield client
        finally:
            client.kill()


def take_turns(daemons, offset, size, seconds):
    """Gives each daemon's sample, and the share of its reads that hit."""
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(stopped_reader(daemon, offset, size)) for daemon in daemons]
        ratios = [stack.enter_context(daemon.hit_ratio()) for daemon in daemons]
        before = [(daemon.status()["reads"], daemon.cpu_seconds()) for daemon in daemons]
        ran = [0.0, 0.0]
        for turn in range(round(seconds / SLICE)):
            for side in (turn % 2, 1 - turn % 2):
                start = time.monotonic()
                clients[side].send_signal(signal.SIGCONT)
                time.sleep(SLICE)
                clients[side].send_signal(signal.SIGSTOP)
                ran[side] += time.monotonic() - start
        samples = []
        for daemon, (reads, cpu), took in zip(daemons, before, ran):
            reads = daemon.status()["reads"] - reads
            samples.append(Sample(reads / took, (daemon.cpu_seconds() - cpu) * 1e6 / reads))
    return samples, [ratio[0] for ratio in ratios]


def rig_for(rig, program):
    other = copy.copy(rig)
    other.options = copy.copy(rig.options)
    other.options.tenure = program
    other.fresh_path = rig.fresh_path
    # Read-around would turn half of the misses into hits.
    if "--read-around" in output_of(program, "serve", "--help"):
        other.options.serve_flag = [*rig.options.serve_flag, "--read-around=false"]
    return other


def against_release(rig):
    """NBD: 4 KiB random hits and misses, beside the program given with --release"""
    if not rig.options.release:
        raise BenchError("give the program to compare with as --release")
    cache, hot = 256 * MIB, 128 * MIB
    cold = round(512 * rig.options.seconds) * MIB
    sides = [rig_for(rig, program) for program in (rig.options.tenure, rig.options.release)]
    disks = [rig.disk(2 * cache + cold) for _ in sides]
    hits, misses = [], []
    for _ in range(rig.options.rounds):
        disks.reverse()  # One file may lie better than the other.
        with (sides[0].tenure(cache, "--backing", disks[0]) as ours,
              sides[1].tenure(cache, "--backing", disks[1]) as theirs):
            daemons = (ours, theirs)
            for daemon in daemons:
                daemon.warm(hot)
            samples, ratios = take_turns(daemons, 0, hot, rig.options.seconds)
            if min(ratios) < 0.99:
                raise BenchError(f"only {min(ratios):.1%} of the reads hit")
            hits.append(samples)
            for daemon in daemons:
                daemon.load(rw="randread", offset=hot, size=2 * cache - hot)
            samples, ratios = take_turns(daemons, 2 * cache, cold, rig.options.seconds)
            if max(ratios) > 0:
                raise BenchError(f"{max(ratios):.1%} of the misses hit")
            misses.append(samples)
    return [Comparison(f"NBD, 4 KiB random read {what}", "the release", *map(list, zip(*rounds)), 1)
            for what, rounds in (("hits", hits), ("misses, in a full cache", misses))]
