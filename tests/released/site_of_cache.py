"""A cache with two disks and a state directory, which can be packed and used somewhere else.

A file's identity and modification time do not survive a checkout, so Tenure would rightly take an
unpacked file for another disk. An NBD disk's identity is its URI, and these URIs are relative.
"""

import random
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "e2e"))
from support import BLOCK, MIB, WRITE_BACK, Case, Nbdkit  # noqa: E402

CACHES = HERE / "caches"
DISKS = {"alpha": 4 * MIB, "beta": 2 * MIB}
BACKINGS = [f"{name}=nbd+unix:///?socket={name}.sock" for name in DISKS]
STOPPED_CACHE = ["--cache", "cache", *(word for disk in BACKINGS for word in ("--backing", disk))]


def stamped(label, size):
    """Data that says where it came from, and packs small."""
    return (f"<{label}>".encode() * size)[:size]


class Site(Case):
    def serve_disks(self):
        self.servers = [Nbdkit(self, self.path(name), fails="error-pread") for name in DISKS]
        for name, server in zip(DISKS, self.servers):
            self.path(f"{name}.sock").symlink_to(server.socket)

    def start(self, policy):
        daemon = self.serve("cache", *BACKINGS, options=WRITE_BACK, policy=policy, cwd=self.folder)
        return daemon, {name: daemon.connect(name) for name in DISKS}

    def work(self, clients, contents, seed, requests, spared=None):
        """Makes checked reads, writes and zeroings, mostly of a few hot blocks, and then flushes.
        `contents` has what each volume must hold, and is kept up to date. The volume `spared` gets
        only requests that need not write to its disk."""
        choose = random.Random(seed)
        for request in range(requests):
            name = choose.choice(list(DISKS))
            client, volume = clients[name], contents[name]
            offset = int(choose.random() ** 4 * (len(volume) // BLOCK - 4)) * BLOCK
            size = choose.choice([1, 1, 2, 4]) * BLOCK
            if choose.random() < 0.1 and name != spared:
                offset, size = offset + 512, 1024
            kind = choose.random()
            if kind < 0.9:
                self.assert_same(client.pread(size, offset), volume[offset:offset + size])
            elif kind < 0.99 or name == spared:
                volume[offset:offset + size] = stamped(f"{seed} {request:05}", size)
                client.pwrite(volume[offset:offset + size], offset)
            else:
                volume[offset:offset + size] = bytes(size)
                client.zero(size, offset)
        for client in clients.values():
            client.flush()
