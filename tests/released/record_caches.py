#!/usr/bin/python3
"""Usage: TENURE=RELEASED-PROGRAM record_caches.py

Has a release make caches through its own commands, and packs them into caches/. An archive that
exists is never replaced.
"""

import json
import sys
import tarfile
import unittest

sys.dont_write_bytecode = True
import nbd  # noqa: E402
from site_of_cache import BLOCK, CACHES, DISKS, STOPPED_CACHE, Site, stamped  # noqa: E402

# Only a clean stop saves a policy's state.
CASES = [*((policy, "stopped") for policy in
           ("tenure", "dare", "pannier", "ripq", "hgreedy", "fifo", "lru")),
         ("tenure", "killed"), ("lru", "killed")]


def anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


class Recording(Site):
    def __init__(self, policy, ending):
        super().__init__()
        self.policy, self.ending = policy, ending

    def runTest(self):
        version = self.tenure("--version").stdout.split()[-1]
        target = CACHES / f"{version}-{self.policy}-{self.ending}.tar.xz"
        if target.exists():
            self.skipTest(f"{target.name} exists")
        self.make_and_use_cache()
        with tarfile.open(self.path("packed"), "w:xz", preset=7) as archive:
            for name in ["cache", "state", *DISKS, *(f"{name}.expected" for name in DISKS)]:
                archive.add(self.path(name), name, filter=anonymous)
            self.path("facts.json").write_text(json.dumps(self.facts()))
            archive.add(self.path("facts.json"), "facts.json", filter=anonymous)
        target.write_bytes(self.path("packed").read_bytes())

    def make_and_use_cache(self):
        contents = {name: bytearray(b"".join(stamped(f"{name} {block}", BLOCK)
                                             for block in range(size // BLOCK)))
                    for name, size in DISKS.items()}
        for name, volume in contents.items():
            self.path(name).write_bytes(volume)
        self.serve_disks()
        self.make_cache(size="4MiB", container_size="64KiB")
        daemon, clients = self.start(self.policy)
        self.work(clients, contents, seed=1, requests=5000)
        daemon.ask("flush")
        daemon.stop()
        daemon, clients = self.start(self.policy)
        # A kill costs the clean blocks near recent writes to a disk. So one disk gets none.
        self.work(clients, contents, seed=2, requests=400, spared="alpha")
        self.assertGreater(daemon.status()["lifetime_erasures"], 0)
        if self.ending == "killed":
            daemon.kill()
        else:
            daemon.stop()
        for name, volume in contents.items():
            self.path(f"{name}.expected").write_bytes(volume)

    def facts(self):
        """What the release itself finds in the cache. This changes the files, so pack them first."""
        check = self.tenure_json("check", *STOPPED_CACHE)
        self.assertTrue(all(volume["dirty_bytes"] > 0 for volume in check["volumes"]))
        daemon, clients = self.start(self.policy)
        recovery = daemon.status()["recovery"]
        for server in self.servers:
            server.fail()

        def is_cached(name, block):
            try:
                return bool(clients[name].pread(BLOCK, block * BLOCK))
            except nbd.Error:
                return False

        cached = {name: [block for block in range(size // BLOCK) if is_cached(name, block)]
                  for name, size in DISKS.items()}
        self.assertGreater(recovery["clean_blocks"], 0)
        self.assertEqual(sum(map(len, cached.values())),
                         recovery["clean_blocks"] + recovery["dirty_blocks"])
        return {"policy": self.policy, "check": check, "recovery": recovery, "cached": cached}


if __name__ == "__main__":
    CACHES.mkdir(exist_ok=True)
    suite = unittest.TestSuite(Recording(*case) for case in CASES)
    sys.exit(not unittest.TextTestRunner().run(suite).wasSuccessful())
