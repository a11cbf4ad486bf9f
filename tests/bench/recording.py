"""What `tenure record` costs the clients. That is too little to show in separate runs, so two
daemons take turns, as in against_release.py."""

import contextlib
import json
import subprocess
import time

from against_release import take_turns
from rig import MIB, BenchError, Comparison, cpu_seconds_of


@contextlib.contextmanager
def recorder_of(daemon, trace):
    command = [daemon.program, "record", "--control", daemon.control, "--output", trace, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as recorder:
        try:
            while not trace.exists():
                if recorder.poll() is not None:
                    raise BenchError("tenure record ended at once")
                time.sleep(0.01)
            yield recorder
        finally:
            recorder.terminate()
            trace.unlink(missing_ok=True)


def record(rig):
    """NBD: 4 KiB random read hits at depth 32, with `tenure record` and without"""
    cache, hot = 256 * MIB, 128 * MIB
    rounds = []
    with (rig.tenure(cache, "--backing", rig.disk(hot)) as one,
          rig.tenure(cache, "--backing", rig.disk(hot)) as other):
        daemons = [one, other]
        for daemon in daemons:
            daemon.warm(hot)
        for _ in range(rig.options.rounds):
            daemons.reverse()  # One file may lie better than the other.
            with recorder_of(daemons[0], rig.fresh_path("trace")) as recorder:
                before = cpu_seconds_of(recorder)
                samples, ratios = take_turns(daemons, 0, hot, rig.options.seconds)
                spent = cpu_seconds_of(recorder) - before
                recorder.terminate()
                report = json.load(recorder.stdout)
            if min(ratios) < 0.99 or report["requests"] < 0.9 * samples[0].value * rig.options.seconds:
                raise BenchError(f"{min(ratios):.1%} of the reads hit, and the recorder says {report}")
            samples[0].cpu_us += spent * 1e6 / report["requests"]
            samples[0].note = (f"{report['requests']:,} requests recorded and "
                               f"{report['dropped_requests']} dropped; the CPU time includes the "
                               "recorder's")
            rounds.append(samples)
    return [Comparison("NBD, 4 KiB random read hits while recording", "not recording",
                       *map(list, zip(*rounds)), 0.95)]
