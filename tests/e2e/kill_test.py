"""kill -9 under a verifying client loses nothing flushed, and leaves the cache warm.

$TENURE_KILL_ROUNDS sets the number of rounds, and $TENURE_SEED the history.
"""

import os
import random
import struct
import time
import unittest

import nbd

from support import MIB, Case, Daemon, noise, read_at, write_at

SECTOR = 512
WRITTEN = 8 * MIB  # From offset 0.
WARM_AT, WARM = 768 * MIB, 2 * MIB  # Only read, and far from every write.
DEPTH = 16
MODES = ("write-back", "write-through", "write-back", "write-around", "write-back")


def sector_data(sector, version):
    return struct.pack("<QQ", sector, version) * (SECTOR // 16) if version else bytes(SECTOR)


class VerifyingClient:
    """Knows, for each sector, the versions that a disk with a volatile cache may return."""

    def __init__(self, case, chance):
        self.case, self.chance = case, chance
        self.allowed = [[0] for _ in range(WRITTEN // SECTOR)]  # The durable one first.
        self.unflushed = set()
        self.version = 0

    def check_after_restart(self, data):
        """What a sector reads as now, it must stay until it is written."""
        for sector, allowed in enumerate(self.allowed):
            found = data[sector * SECTOR : (sector + 1) * SECTOR]
            version = struct.unpack_from("<Q", found, 8)[0]
            if version not in allowed or found != sector_data(sector, version):
                self.case.fail(f"sector {sector} has version {version}, and may have {allowed}")
            self.allowed[sector] = [version]
        self.unflushed.clear()

    def pick_sectors(self, lane):
        """Each request of a batch has a lane of its own, so that none overlap."""
        width = len(self.allowed) // DEPTH
        step = 8 if self.chance.random() < 0.7 else 1
        count = step * self.chance.choice((1, 1, 1, 2, 5, 32))
        first = lane * width + self.chance.randrange(0, width - count, step)
        return range(first, first + count)

    def submit_write(self, client, sectors):
        self.version += 1
        zeroes = self.chance.random() < 0.05
        version = 0 if zeroes else self.version
        for sector in sectors:
            self.allowed[sector].append(version)
        self.unflushed.update(sectors)
        flags = nbd.CMD_FLAG_FUA if self.chance.random() < 0.03 else 0
        if zeroes:
            cookie = client.aio_zero(len(sectors) * SECTOR, sectors[0] * SECTOR, flags=flags)
        else:
            data = bytearray().join(sector_data(sector, version) for sector in sectors)
            cookie = client.aio_pwrite(
                nbd.Buffer.from_bytearray(data), sectors[0] * SECTOR, flags=flags
            )
        return cookie, lambda: self.make_durable(sectors if flags else ())

    def submit_read(self, client, sectors):
        buffer = nbd.Buffer(len(sectors) * SECTOR)
        expected = b"".join(sector_data(sector, self.allowed[sector][-1]) for sector in sectors)
        cookie = client.aio_pread(buffer, sectors[0] * SECTOR)
        return cookie, lambda: self.case.assert_same(buffer.to_bytearray(), expected)

    def submit_batch(self, client):
        choices = (self.submit_write, self.submit_write, self.submit_read)
        return [
            self.chance.choice(choices)(client, self.pick_sectors(lane)) for lane in range(DEPTH)
        ]

    def make_durable(self, sectors):
        for sector in sectors:
            del self.allowed[sector][:-1]

    def flush(self, client):
        client.flush()
        self.make_durable(self.unflushed)
        self.unflushed.clear()

    def work(self, client, batches):
        for _ in range(batches):
            for cookie, on_success in self.submit_batch(client):
                while not client.aio_command_completed(cookie):
                    client.poll(-1)
                on_success()
            if self.chance.random() < 0.3:
                self.flush(client)


class Kill(Case):
    def test_one_shard(self):
        self.run_rounds(self.make_cache(size="14MiB", options=("--shards", 1)), [])

    def test_shards_on_a_mirror(self):
        twin = ["--cache", self.path("twin")]
        cache = self.make_cache(size="24MiB", options=(*twin, "--mirror", "--shards", 2))
        self.run_rounds(cache, [*twin, "--threads", 2])

    def run_rounds(self, cache, layout):
        rounds = int(os.environ.get("TENURE_KILL_ROUNDS", 10))
        chance = random.Random(int(os.environ.get("TENURE_SEED", 1)))
        disk = self.make_disk(size=1024 * MIB)
        warm = noise(WARM, 0)
        write_at(disk, WARM_AT, warm)
        daemon = self.serve(cache, disk, options=layout)
        daemon.connect().cache(WARM, WARM_AT)
        daemon.stop()

        model = VerifyingClient(self, chance)
        warm_shares, erasures = [], 0
        for round_ in range(rounds):
            options = [
                *layout,
                "--mode",
                MODES[round_ % len(MODES)],
                "--max-dirty-age",
                chance.choice(("100ms", "1h")),
            ]
            daemon = self.serve(cache, disk, options=options)
            client = daemon.connect()
            warm_shares.append(daemon.hit_share(client, WARM_AT, warm))
            # Reading the warm range often keeps LRU from evicting it, so only a kill can lose it.
            data = b""
            for offset in range(0, WRITTEN, 2 * MIB):
                data += client.pread(2 * MIB, offset)
                client.pread(WARM, WARM_AT)
            model.check_after_restart(data)
            for _ in range(chance.randrange(1, 6)):
                model.work(client, batches=5)
                client.pread(WARM, WARM_AT)
            erasures += daemon.status()["erasures"]
            # Any pause after the flush would let the background hide one that did nothing.
            model.work(client, batches=1)
            model.flush(client)
            if chance.random() < 0.6:
                model.submit_batch(client)
                client.aio_flush()
                time.sleep(chance.random() * 0.003)
            daemon.kill()
            if chance.random() < 0.25:
                recovering = Daemon(self, ["--cache", cache, "--backing", disk, *options])
                recovering.await_notice("Recovering")
                time.sleep(chance.random() * 0.01)
                recovering.kill()

        daemon = self.serve(cache, disk, options=layout)
        client = daemon.connect()
        warm_shares.append(daemon.hit_share(client, WARM_AT, warm))
        model.check_after_restart(client.pread(WRITTEN, 0))
        daemon.ask("detach")
        daemon.wait()
        model.check_after_restart(read_at(disk, 0, WRITTEN))

        after_kills = warm_shares[1:]
        print(
            f"{rounds} kills, {model.version} writes, {erasures} erasures; still warm: mean "
            f"{sum(after_kills) / rounds:.1%}, least {min(after_kills):.1%}"
        )
        self.assertGreaterEqual(min(after_kills), 0.9)
        self.assertGreater(erasures, 0)


if __name__ == "__main__":
    unittest.main()
