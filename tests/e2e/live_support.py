"""What the tests of changes to a running daemon share."""

import random
import threading

import nbd
from support import BLOCK, MIB, Case, noise, wait_until

SMALL = ("--size", "16MiB", "--container-size", "256KiB")


class Load:
    """A client that writes, flushes and checks what it reads, until the `with` block ends."""

    def __init__(self, case, daemon, export, contents):
        self.case = case
        self.client = daemon.connect(export)
        self.contents = bytearray(contents)
        self.requests = 0
        self.error = None
        self.ending = threading.Event()
        self.thread = threading.Thread(target=self.run)

    def run(self):
        choose = random.Random(1)
        try:
            while not self.ending.wait(0.001):
                at, other = (choose.randrange(len(self.contents) // BLOCK) * BLOCK for _ in "12")
                self.contents[at : at + BLOCK] = data = choose.randbytes(BLOCK)
                self.client.pwrite(data, at)
                found = self.client.pread(BLOCK, other)
                self.case.assert_same(found, self.contents[other : other + BLOCK])
                self.requests += 1
                if self.requests % 50 == 0:
                    self.client.flush()
            self.client.flush()
        except (AssertionError, nbd.Error) as error:
            self.error = error

    def await_requests(self):
        goal = self.requests + 50
        wait_until(lambda: self.requests >= goal or self.error, "the client has made progress")

    def __enter__(self):
        self.thread.start()
        self.await_requests()
        return self

    def __exit__(self, *_):
        self.await_requests()
        self.ending.set()
        self.thread.join()
        self.case.assertIsNone(self.error)


class Live(Case):
    def setUp(self):
        super().setUp()
        self.data = noise(16 * MIB, 1)
        self.disk = self.make_disk("a", seed=1)
        self.other = self.make_disk("b", seed=2)

    def format(self, *names, options=("--shards", "2")):
        paths = [self.path(name) for name in names]
        self.tenure("format", *(f"--cache={path}" for path in paths), *SMALL, *options)
        return paths

    def start(self, ssds, *disks, options=()):
        more = [f"--cache={path}" for path in ssds[1:]]
        return self.serve(ssds[0], *disks, options=[*more, "--threads", "2", *options])

    def volumes(self, daemon):
        return {volume["name"]: volume for volume in daemon.status()["volumes"]}

    def refused(self, daemon, arguments, phrase, status=1):
        self.assert_refused([*arguments, "--control", daemon.control], phrase, status=status)
