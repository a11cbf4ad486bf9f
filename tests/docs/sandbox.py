"""Runs the manual's commands in a temporary folder, where files stand in for its devices.

No shell is involved, only a few programs may run, and a command is refused if it still names a
path or an address outside the folder once the examples have been replaced.
"""

import os
import re
import shlex
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from pages import ROOT, split_at

MIB = 1 << 20
TENURE = os.path.abspath(os.environ.get("TENURE", ROOT / "build" / "tenure"))
PATIENCE = 120  # Seconds. It only turns a hang into a failure.
PROGRAMS = {"tenure", "truncate", "qemu-io", "qemu-img", "nbdinfo", "nbdcopy", "curl", "jq"}

DEVICES = {"/dev/nvme0n1": "ssd0", "/dev/nvme1n1": "ssd1", "/dev/disk/by-id/nvme-SSD": "ssd2",
           "/dev/sdb": "disk0", "/dev/sdc": "disk1"}
DEVICE_SIZE = 192 * MIB
NBD_SOCKET = "/run/tenure.nbd"
METRICS = "127.0.0.1:9477"
TRACES = ["day.csv", "east.csv", "west.csv"]
DAY = "24h"

EXPORT = f"'nbd+unix:///data?socket={NBD_SOCKET}'"
FORMAT = "tenure format --cache /dev/nvme0n1 --container-size 256KiB"
SERVE = (f"tenure serve --cache /dev/nvme0n1 --backing data=/dev/sdb --nbd unix:{NBD_SOCKET} "
         f"--metrics {METRICS}")
DIRTY = b"\x07" * 65536


class Refused(AssertionError):
    """The command could reach something outside the sandbox."""


class Sandbox:
    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="tenure-"))
        self.background = []
        self.env = {"PATH": os.environ["PATH"], "LC_ALL": "C.UTF-8", "HOME": str(self.folder),
                    "TMPDIR": str(self.folder), "STATE_DIRECTORY": str(self.folder / "state"),
                    "TENURE_RUNTIME_DIR": str(self.folder / "run")}
        self.stand_ins = {name: str(self.folder / file) for name, file in DEVICES.items()}
        self.stand_ins[NBD_SOCKET] = str(self.folder / "tenure.nbd")
        # Bound but not listening: that keeps the port from others, but not from the daemon.
        self.port = socket.socket()
        self.port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.port.bind(("127.0.0.1", 0))
        self.stand_ins[METRICS] = f"127.0.0.1:{self.port.getsockname()[1]}"
        self.make_files()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.port.close()
        shutil.rmtree(self.folder)

    def make_files(self):
        for name in DEVICES:
            self.device(name).touch()
            os.truncate(self.device(name), DEVICE_SIZE)
        # A twentieth of this working set is the smallest cache. Its first blocks are read again.
        places = [*range(168), *range(8), *range(8)]
        for name in TRACES:
            rows = (f"{row},{'write' if row % 10 == 9 else 'read'},{place * MIB},{MIB}"
                    for row, place in enumerate(places))
            (self.folder / name).write_text("\n".join(["time_ms,op,offset,size", *rows, ""]))

    def device(self, name):
        return Path(self.stand_ins[name])

    def confine(self, word):
        """The word with stand-ins for the examples. Refuses what could lead anywhere else."""
        examples = re.compile("(" + "|".join(map(re.escape, self.stand_ins)) + r")(?![\w.-])")
        rest = examples.sub("example", word)
        rest = re.sub(r"^http://example/|nbd\+unix:///", "", rest)
        if re.search(r"(^|[=:,\s])(/|~|\.\.(/|$))|/\.\.|[$`*]|^[;&<>()|]+$|ublk|rbd:|@"
                     r"|localhost|\d+\.\d+\.\d+|\w:\d+($|/)", rest):
            raise Refused(f"'{word}' may lead out of the sandbox; use its examples, or `sh check`")
        return examples.sub(lambda found: self.stand_ins[found[0]], word)

    def command(self, words):
        program, *arguments = words
        if program not in PROGRAMS:
            raise Refused(f"the sandbox does not run {program}; mark the block `sh check`")
        if program == "curl" and any(word[0] != "-" and METRICS not in word for word in arguments):
            raise Refused(f"curl may fetch only from {METRICS}")
        return [TENURE if program == "tenure" else program,
                *("1s" if word == DAY else self.confine(word) for word in arguments)]

    def as_in_the_manual(self, text):
        for example, stand_in in self.stand_ins.items():
            text = text.replace(stand_in, example)
        return text

    def save(self, name, text):
        lines = (re.sub(r"""[^\s"'\[\],]+""", lambda word: self.confine(word[0]), line)
                 for line in text.splitlines(keepends=True))
        (self.folder / self.confine(name)).write_text("".join(lines))

    def run(self, words):
        """Runs a pipeline, or starts a daemon if the line ends in &. Returns what it printed."""
        if isinstance(words, str):
            words = shlex.split(words)
        if words[-1] == "&":
            return self.start_daemon(words[:-1])
        output = errors = ""
        for command in [self.command(part) for part in split_at(words, {"|"})]:
            done = subprocess.run(command, input=output, capture_output=True, text=True,
                                  check=False, cwd=self.folder, env=self.env, timeout=PATIENCE)
            output, errors = done.stdout, errors + done.stderr
            if done.returncode != 0:
                raise AssertionError(
                    f"`{shlex.join(words)}` ended with status {done.returncode}:\n{output}{errors}")
        return self.as_in_the_manual(output + errors)

    def start(self, words):
        command = self.command(words)
        log = self.folder / f"log{len(self.background)}"
        with open(log, "wb") as file:
            self.background.append(subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, cwd=self.folder,
                env=self.env))
        return self.background[-1], log

    def start_daemon(self, words):
        daemon, log = self.start(words)
        deadline = time.monotonic() + PATIENCE
        while "] ready" not in log.read_text():
            if daemon.poll() is not None or time.monotonic() > deadline:
                raise AssertionError(f"`{shlex.join(words)}` never got ready:\n{log.read_text()}")
            time.sleep(0.02)
        return self.as_in_the_manual(log.read_text())

    def stop(self):
        for process in self.background:
            process.terminate()
            process.wait(PATIENCE)

    def kill(self):
        for process in self.background:
            process.kill()
            process.wait()

    def give(self, situation):
        """Brings about what a `given` comment names. One about a device changes only that device;
        any other starts afresh."""
        if situation not in SITUATIONS:
            raise AssertionError(f"'{situation}' is none of: {'; '.join(SITUATIONS)}")
        if not situation.startswith("/dev/"):
            self.kill()
            self.background = []
            shutil.rmtree(self.folder)
            self.folder.mkdir(mode=0o700)
            self.make_files()
        for step in SITUATIONS[situation]:
            if callable(step):
                step(self)
            else:
                self.run(step)

    def check(self, verb, text, output):
        """Checks what an `expect` comment says."""
        if verb == "expect":
            met = re.search(text, output, re.M)
        elif verb == "expect file":
            met = (self.folder / text).is_file() and (self.folder / text).stat().st_size > 0
        elif verb == "expect dirty data on":
            with open(self.device(text), "rb") as disk:
                met = disk.read(len(DIRTY)) == DIRTY
        else:
            raise AssertionError(f"there is no comment '{verb}'")
        if not met:
            raise AssertionError(f"'{verb}: {text}' is not met. The output was:\n{output}")


def start_load(sandbox):
    (sandbox.folder / "day.csv").unlink()
    sandbox.start(shlex.split(
        f"tenure replay uniform:size=1MiB,requests=5000,rate=200 --target {EXPORT} --speed 1"))


def write_behind_the_cache(sandbox):
    with open(sandbox.device("/dev/sdb"), "r+b") as disk:
        disk.write(b"\x01" * MIB)


RUNNING = [FORMAT, f"{SERVE} &"]
WITH_DIRTY_DATA = [FORMAT, f"{SERVE} --mode write-back &",
                   f"qemu-io -f raw -c 'write -P {DIRTY[0]} 0 {len(DIRTY)}' -c flush {EXPORT}"]
SITUATIONS = {
    "unused devices": [],
    "a recorded day": [],
    "a formatted cache": [FORMAT],
    "a running cache": RUNNING,
    "a running cache under load": [*RUNNING, start_load],
    "a running cache with dirty data": WITH_DIRTY_DATA,
    "a crashed cache with dirty data": [*WITH_DIRTY_DATA, Sandbox.kill],
    "a stopped cache": [*RUNNING, f"qemu-io -f raw -c 'read 0 1M' {EXPORT}", Sandbox.stop],
    "a stopped cache that has lost a second disk": [
        FORMAT, f"{SERVE} --backing logs=/dev/sdc &", Sandbox.stop,
        lambda sandbox: sandbox.device("/dev/sdc").unlink()],
    "/dev/sdb was written": [write_behind_the_cache],
    "/dev/sdb was copied to /dev/sdc": ["qemu-img convert -f raw /dev/sdb /dev/sdc"],
    "/dev/sdc has grown": [f"truncate --size {2 * DEVICE_SIZE} /dev/sdc"],
}
