"""What the benchmarks run: servers, fio and `tenure replay`, on files in scratch folders."""

import contextlib
import dataclasses
import http.client
import json
import os
import subprocess
import time
from pathlib import Path

MIB = 1 << 20


class BenchError(Exception):
    """A run that failed, or that did not measure what its case is about."""


@dataclasses.dataclass
class Sample:
    value: float
    cpu_us: float | None = None  # The server's CPU time per request.
    note: str = ""


@dataclasses.dataclass
class Comparison:
    what: str
    peer: str
    ours: list
    theirs: list
    at_least: float | None = None
    at_most: float | None = None
    unit: str = "/s"


def output_of(*command):
    command = list(map(str, command))
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise BenchError(f"{' '.join(command)} failed:\n{done.stderr}{done.stdout}")
    return done.stdout


def fio(*jobs, huge_pages=False, **shared):
    """Runs the jobs, each a dict of fio's options, side by side. Returns fio's report of each."""
    flags = [f"--{key}={value}" for key, value in shared.items()]
    for number, job in enumerate(jobs or [{}]):
        flags += [f"--name=job{number}", *(f"--{key}={value}" for key, value in job.items())]
    environment = ["GLIBC_TUNABLES=glibc.malloc.hugetlb=1"] if huge_pages else []
    report = output_of("env", *environment, "fio", "--output-format=json", *flags)
    return json.loads(report[report.index("{"):])["jobs"]


def rate_of(job):
    return job["read"]["iops"] + job["write"]["iops"]


def cpu_seconds_of(process):
    """Of all its threads, in user space and in the kernel."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Server:
    """A process that serves NBD on a Unix socket."""

    def __init__(self, command, socket, log, env=None):
        self.socket = socket
        socket.unlink(missing_ok=True)
        with open(log, "wb") as errors:
            self.process = subprocess.Popen(list(map(str, command)), stderr=errors, env=env)
        while not (socket.exists() and self.answers()):
            if self.process.poll() is not None:
                raise BenchError(f"{command[0]} ended:\n{log.read_text()}")
            time.sleep(0.01)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait()

    def uri(self, export=""):
        return f"nbd+unix:///{export}?socket={self.socket}"

    def answers(self):
        return subprocess.run(["nbdinfo", "--size", self.uri()], capture_output=True,
                              check=False).returncode == 0

    def cpu_seconds(self):
        return cpu_seconds_of(self.process)

    def load(self, export="", **options):
        """Runs one fio job: 4 KiB requests at depth 32, unless the options say otherwise."""
        before = self.cpu_seconds()
        [job] = fio(**{"ioengine": "nbd", "uri": self.uri(export), "bs": "4k", "iodepth": 32,
                       **options})
        requests = job["read"]["total_ios"] + job["write"]["total_ios"]
        return Sample(rate_of(job), (self.cpu_seconds() - before) * 1e6 / requests)


class Tenure(Server):
    def __init__(self, program, arguments, socket, log, env=None):
        self.program = program
        self.control = socket.with_suffix(".control")
        super().__init__([program, "serve", "--nbd", f"unix:{socket}", "--control", self.control,
                          "--metrics", "127.0.0.1:0", *arguments], socket, log, env)

    def status(self):
        return json.loads(output_of(self.program, "status", "--control", self.control, "--json"))

    def metric(self, name):
        with contextlib.closing(http.client.HTTPConnection(self.status()["metrics"])) as server:
            server.request("GET", "/metrics")
            lines = server.getresponse().read().decode().splitlines()
        return round(sum(float(line.split()[-1]) for line in lines
                         if line.startswith(f"tenure_{name}")))

    def warm(self, size):
        """Reads the start of the first volume until it is cached."""
        for _ in range(10):
            with self.hit_ratio() as ratio:
                self.load(rw="randread", size=size)
            if ratio[0] > 0.999:
                return

    @contextlib.contextmanager
    def hit_ratio(self):
        """Gives a list, which afterwards holds the first volume's hit ratio within the block."""
        ratio = []
        before = self.status()["volumes"][0]
        yield ratio
        after = self.status()["volumes"][0]
        ratio.append((after["read_hit_bytes"] - before["read_hit_bytes"]) /
                     (after["read_bytes"] - before["read_bytes"]))


class Rig:
    def __init__(self, options, folder, disk_folder, memory_folder):
        self.options = options
        self.folder = folder
        self.disk_folder = disk_folder
        self.memory_folder = memory_folder
        self.timed = {"time_based": 1, "runtime": f"{round(options.seconds * 1000)}ms"}
        self.names_given = 0

    def fresh_path(self, stem):
        self.names_given += 1
        return self.folder / f"{stem}{self.names_given}"

    @staticmethod
    def fill(path, size):
        """Reading a hole would take no I/O."""
        fio(filename=path, size=size, rw="write", bs="1m", direct=1, ioengine="io_uring", iodepth=8,
            refill_buffers=1, end_fsync=1)
        return path

    def disk(self, size):
        return self.fill(self.fresh_path("disk"), size)

    def disk_apart(self, size):
        """On another device than the cache, if one was given."""
        return self.fill(self.disk_folder / self.fresh_path("disk").name, size)

    def server(self, make_command):
        socket = self.fresh_path("socket")
        return Server(make_command(socket), socket, self.fresh_path("log"))

    def nbdkit(self, *arguments):
        return self.server(lambda socket: ["nbdkit", "--exit-with-parent", "-U", socket, *arguments])

    def qemu_nbd(self, disk):
        return self.server(lambda socket: ["qemu-nbd", "--cache=none", "--aio=io_uring", "-f", "raw",
                                           "--persistent", "--socket", socket, disk])

    @contextlib.contextmanager
    def tenure(self, cache_size, *arguments, in_memory=False):
        """A daemon on a new cache."""
        cache = (self.memory_folder if in_memory else self.folder) / self.fresh_path("cache").name
        output_of(self.options.tenure, "format", "--cache", cache, "--size", f"{cache_size}B")
        with Tenure(self.options.tenure,
                    ["--cache", cache, "--state-dir", self.fresh_path("state"), *arguments,
                     *self.options.serve_flag],
                    self.fresh_path("socket"), self.fresh_path("log")) as daemon:
            yield daemon
        cache.unlink()

    def replay(self, *arguments):
        return json.loads(output_of(self.options.tenure, "replay", *arguments, "--json"))

    def in_turn(self, contestants, rounds=None):
        """Runs each of a dict of functions once a round. Returns each one's list of samples."""
        samples = {name: [] for name in contestants}
        for number in range(rounds or self.options.rounds):
            # Whoever goes first may find the device in another state, so that alternates.
            for name in list(contestants)[::-1 if number % 2 else 1]:
                samples[name].append(contestants[name]())
        return samples
