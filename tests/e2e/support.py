"""What the end-to-end tests share: a scratch folder, the program, its daemon and nbdkit.

Each NAME_test.py in this folder is the ctest test e2e_NAME. $TENURE is the program.
$TENURE_SHARDS divides the tests' caches, which are then served by as many threads.
"""

import json
import os
import pathlib
import random
import select
import signal
import socket
import subprocess
import tempfile
import time
import unittest
import urllib.request

import nbd

KIB = 1 << 10
MIB = 1 << 20
BLOCK = 4096
SOURCE = pathlib.Path(__file__).resolve().parents[2]
TENURE = os.path.abspath(os.environ.get("TENURE", SOURCE / "build" / "tenure"))
SHARDS = int(os.environ.get("TENURE_SHARDS", 1))
PATIENCE = 120  # Seconds. It only turns a hang into a failure.

ONE_SHARD = unittest.skipIf(SHARDS > 1, "its counts are those of one shard")
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def noise(size, seed):
    return random.Random(seed).randbytes(size)


def read_at(path, offset, size):
    with open(path, "rb") as file:
        return os.pread(file.fileno(), size, offset)


def write_at(path, offset, data):
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), data, offset)
        os.fsync(file.fileno())


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting until {what}")
        time.sleep(0.02)


class Daemon:
    """A `tenure serve` with NBD, control and metrics sockets, watched as systemd would."""

    def __init__(self, case, arguments, env=None, **popen):
        self.case = case
        self.uri = f"nbd+unix:///?socket={case.path('nbd.sock')}"
        self.control = case.path("control.sock")
        self.log_path = case.fresh_path("log")
        self.notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.notices.bind(str(case.fresh_path("notify")))
        env = {**case.env, "NOTIFY_SOCKET": self.notices.getsockname(), **(env or {})}
        command = [
            TENURE,
            "serve",
            "--nbd",
            f"unix:{case.path('nbd.sock')}",
            "--control",
            self.control,
            "--metrics",
            "127.0.0.1:0",
            *arguments,
        ]
        with open(self.log_path, "wb") as log:
            self.process = subprocess.Popen(list(map(str, command)), stderr=log, env=env, **popen)
        case.addCleanup(self._clean_up)

    def _clean_up(self):
        self.kill()
        self.notices.close()
        for symptom in ("Sanitizer", "internal check failed", "terminate called"):
            self.case.assertNotIn(symptom, self.log())

    def log(self):
        return self.log_path.read_text(errors="replace")

    def await_notice(self, text):
        """Returns the first message to systemd that holds `text`."""
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            running = self.process.poll() is None
            if select.select([self.notices], [], [], 0.1)[0]:
                notice = self.notices.recv(4096).decode()
                if text in notice:
                    return notice
            elif not running:
                break
        raise AssertionError(f"no {text} from the daemon:\n{self.log()}")

    def connect(self, export=""):
        client = nbd.NBD()
        client.set_export_name(export)
        client.add_meta_context(nbd.CONTEXT_BASE_ALLOCATION)
        client.connect_unix(str(self.case.path("nbd.sock")))
        return client

    def ask(self, command, *arguments, status=0):
        # Unread notices would fill the socket's short queue, and the daemon would wait for room.
        while select.select([self.notices], [], [], 0)[0]:
            self.notices.recv(4096)
        return self.case.tenure_json(command, "--control", self.control, *arguments, status=status)

    def status(self):
        return self.ask("status")

    def metrics_text(self):
        with HTTP.open(f"http://{self.status()['metrics']}/metrics", timeout=PATIENCE) as reply:
            return reply.read().decode()

    def metrics(self):
        """Values by name with labels, as in 'tenure_containers{state="free"}'."""
        samples = (line.rsplit(" ", 1) for line in self.metrics_text().splitlines())
        return {name: float(value) for name, value in samples if not name.startswith("#")}

    def hit_share(self, client, offset, expected):
        """Reads a range, checks it, and returns the share of it that came from the cache."""
        before = self.status()["read_hit_bytes"]
        self.case.assert_same(client.pread(len(expected), offset), expected)
        return (self.status()["read_hit_bytes"] - before) / len(expected)

    def wait(self, status=0):
        self.case.assertEqual(self.process.wait(PATIENCE), status, self.log())

    def stop(self, status=0, how=signal.SIGTERM):
        self.process.send_signal(how)
        self.wait(status)

    def kill(self):
        self.process.kill()
        self.process.wait()


def data_ranges(client):
    """What the export does not call both a hole and zero, as pairs of a start and an end."""
    ranges, at = [], 0

    def take(_context, _offset, entries, _error):
        nonlocal at
        for length, state in zip(entries[::2], entries[1::2]):
            if state != nbd.STATE_HOLE | nbd.STATE_ZERO:
                start = ranges.pop()[0] if ranges and ranges[-1][1] == at else at
                ranges.append((start, at + length))
            at += length

    while at < client.get_size():
        client.block_status(min(client.get_size() - at, 2**32 - BLOCK), at, take)
    return ranges


class Nbdkit:
    """Serves a file as a device that can be made to fail, to be slow, or to go away."""

    def __init__(self, case, file, fails="error", error="EIO", write_delay=None, arguments=None):
        self.case = case
        self.socket = case.fresh_path("kit")
        self.uri = f"nbd+unix:///?socket={self.socket}"
        self.trigger = case.fresh_path("trigger")
        self.arguments = arguments or [
            "--filter=error",
            "--filter=delay",
            "file",
            file,
            f"{fails}={error}",
            f"{fails}-rate=100%",
            f"{fails}-file={self.trigger}",
        ]
        if write_delay:
            self.arguments.append(f"delay-write={write_delay}")
        # With more threads, nbdkit 1.32 can abort when a client leaves with requests under way.
        self.threads = [] if write_delay else ["--threads=1"]
        self.start()
        case.addCleanup(self.kill)

    def start(self):
        self.socket.unlink(missing_ok=True)
        ready = self.case.fresh_path("pid")
        self.process = subprocess.Popen(
            [
                "nbdkit",
                "--exit-with-parent",
                "--log=null",
                "-U",
                self.socket,
                "-P",
                ready,
                *self.threads,
                *self.arguments,
            ]
        )
        wait_until(ready.exists, "nbdkit listens")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def fail(self):
        self.trigger.touch()

    def mend(self):
        self.trigger.unlink()


class Case(unittest.TestCase):
    """Gives each test a folder of its own, which holds its state directory too."""

    def setUp(self):
        folder = tempfile.TemporaryDirectory(prefix="tenure-")
        self.addCleanup(folder.cleanup)
        self.folder = pathlib.Path(folder.name)
        self.env = {**os.environ, "STATE_DIRECTORY": str(self.path("state"))}
        self.env["TENURE_RUNTIME_DIR"] = str(self.path("run"))
        self.env.pop("NOTIFY_SOCKET", None)
        self.paths_made = 0

    def path(self, name):
        return self.folder / name

    def fresh_path(self, stem):
        self.paths_made += 1
        return self.path(f"{stem}{self.paths_made}")

    def run_tool(self, *command, status=0, **options):
        done = subprocess.run(
            list(map(str, command)),
            capture_output=True,
            text=True,
            check=False,
            env=self.env,
            cwd=self.folder,
            timeout=PATIENCE,
            **options,
        )
        self.assertEqual(done.returncode, status, f"{command}\n{done.stdout}{done.stderr}")
        self.assertNotIn("Sanitizer", done.stderr)
        return done

    def tenure(self, *arguments, status=0, **options):
        return self.run_tool(TENURE, *arguments, status=status, **options)

    def tenure_json(self, *arguments, status=0):
        return json.loads(self.tenure(*arguments, "--json", status=status).stdout)

    def assert_refused(self, arguments, *phrases, status=1, **options):
        message = self.tenure(*arguments, status=status, **options).stderr
        for phrase in phrases:
            self.assertRegex(message, phrase)

    def assert_same(self, actual, expected):
        """Like assertEqual, with a message that stays short for megabytes."""
        self.assertEqual(len(actual), len(expected))
        if actual != expected:
            first = next(i for i, pair in enumerate(zip(actual, expected)) if pair[0] != pair[1])
            self.fail(f"the data differs from byte {first} on")

    def make_disk(self, name="disk", size=16 * MIB, seed=None):
        """A file of zeroes, or of noise(size, seed)."""
        with open(self.path(name), "wb") as file:
            if seed is not None:
                file.write(noise(size, seed))
            file.truncate(size)
        return self.path(name)

    def make_cache(self, name="cache", size="16MiB", container_size="256KiB", options=()):
        shards = () if "--shards" in options or SHARDS == 1 else ("--shards", SHARDS)
        self.tenure("format", "--cache", self.path(name), "--size", size,
                    "--container-size", container_size, *shards, *options)
        return self.path(name)

    def serve(self, cache, *backings, options=(), policy="lru", **popen):
        """Starts a daemon and waits until it is ready. Under lru, what fits is cached."""
        arguments = ["--cache", cache, *options, *(["--policy", policy] if policy else [])]
        for backing in backings:
            arguments += ["--backing", backing]
        daemon = Daemon(self, arguments, **popen)
        daemon.await_notice("READY=1")
        return daemon

    def leave_dirty(self, cache, *backings, data, offset=0):
        """Writes `data` to the first disk in write-back and stops, with all of it dirty."""
        daemon = self.serve(cache, *backings, options=WRITE_BACK)
        client = daemon.connect()
        client.pwrite(data, offset)
        client.flush()
        daemon.stop()
        self.assertIn("dirty data on the cache", daemon.log())


WRITE_BACK = ("--mode", "write-back", "--max-dirty-age", "1h", "--sequential-cutoff", "0")
