"""Each failure of docs/guides/runbook.md, with the commands that it prescribes."""

import os
import unittest

import nbd

from support import BLOCK, MIB, ONE_SHARD, WRITE_BACK, Case, Nbdkit, noise, read_at, wait_until, write_at

NEW = noise(MIB, "new")


class OneDisk(Case):
    def setUp(self):
        super().setUp()
        self.cache, self.disk = self.make_cache(), self.make_disk(seed=1)
        self.old = read_at(self.disk, 0, MIB)
        self.devices = ["--cache", self.cache, "--backing", self.disk]

    def leave_warm(self, cache=None):
        daemon = self.serve(cache or self.cache, self.disk)
        daemon.connect().cache(MIB, 0)
        daemon.stop()

    def assert_serves(self, expected, hit_share, cache=None):
        daemon = self.serve(cache or self.cache, self.disk)
        self.assertEqual(daemon.hit_share(daemon.connect(), 0, expected), hit_share)
        daemon.stop()

    def assert_eio(self, call, *arguments):
        with self.assertRaises(nbd.Error) as failed:
            call(*arguments)
        self.assertEqual(failed.exception.errno, "EIO")


class FailingSsd(OneDisk):
    def setUp(self):
        super().setUp()
        self.ssd = Nbdkit(self, self.cache)

    @ONE_SHARD
    def test_write_through_hides_it_and_serves_nothing_stale_later(self):
        self.leave_warm(self.ssd.uri)
        daemon = self.serve(self.ssd.uri, self.disk)
        client = daemon.connect()
        self.ssd.fail()
        self.assert_same(client.pread(MIB, 0), self.old)
        client.pwrite(NEW, 0)
        client.flush()
        self.assert_same(client.pread(MIB, 0), NEW)
        metrics = daemon.metrics()
        self.assertEqual(metrics["tenure_cache_failed"], 1)
        self.assertGreater(metrics['tenure_errors_total{kind="flash_io"}'], 0)
        self.assertEqual(metrics['tenure_errors_total{kind="client"}'], 0)
        self.assertIn("out of service", daemon.log())
        self.assertIn("FAILED", self.tenure("status", "--control", daemon.control).stdout)
        daemon.kill()
        self.ssd.mend()
        self.assert_serves(NEW, 0, self.ssd.uri)

    def test_dirty_blocks_give_eio_until_it_returns(self):
        self.leave_dirty(self.ssd.uri, self.disk, data=NEW)
        daemon = self.serve(self.ssd.uri, self.disk, options=WRITE_BACK)
        client = daemon.connect()
        self.ssd.fail()
        self.assert_eio(client.pread, BLOCK, 0)
        self.assert_same(client.pread(MIB, MIB), read_at(self.disk, MIB, MIB))
        self.assertEqual(
            daemon.ask("flush", status=1)["failed"],
            [{"volume": "disk", "offset": 0, "length": MIB}],
        )
        daemon.kill()
        self.ssd.mend()
        daemon = self.serve(self.ssd.uri, self.disk)
        self.assert_same(daemon.connect().pread(MIB, 0), NEW)

    def test_only_a_forced_detach_gives_dirty_data_up(self):
        self.leave_dirty(self.ssd.uri, self.disk, data=NEW)
        daemon = self.serve(self.ssd.uri, self.disk, options=WRITE_BACK)
        self.ssd.fail()
        self.assertFalse(daemon.ask("detach", status=1)["volumes"][0]["detached"])
        self.assertEqual(daemon.ask("detach", "--force")["volumes"][0]["lost_bytes"], MIB)
        daemon.wait()
        self.ssd.mend()
        self.assert_serves(self.old, 0, self.ssd.uri)


class LostDevices(OneDisk):
    def force_detach(self):
        return self.tenure_json("detach", "--force", "--backing", self.disk)["volumes"][0]

    def test_a_cache_lost_in_write_through_loses_nothing(self):
        daemon = self.serve(self.cache, self.disk)
        daemon.connect().pwrite(NEW, 0)
        daemon.kill()
        self.assertEqual(self.tenure_json("check", *self.devices)["dirty"]["bytes"], 0)
        self.cache.unlink()
        self.assertIs(self.force_detach()["dirty_data_may_be_lost"], False)
        self.assert_same(read_at(self.disk, 0, MIB), NEW)

    def test_a_cache_lost_with_dirty_data(self):
        self.leave_dirty(self.cache, self.disk, data=NEW)
        lost = self.cache.rename(self.path("lost"))
        self.assert_refused(["detach", "--force", *self.devices], "without --cache")
        self.make_cache()
        self.assert_refused(["serve", *self.devices], "may hold dirty data")
        self.assertIs(self.force_detach()["dirty_data_may_be_lost"], True)
        self.assert_serves(self.old, 0, lost)

    def test_a_replacement_cache_is_accepted_after_a_forced_detach(self):
        self.leave_dirty(self.cache, self.disk, data=NEW)
        self.tenure("format", "--force", "--cache", self.cache)
        said = self.tenure("detach", "--force", "--backing", self.disk).stdout
        self.assertIn("Dirty data may have been lost", said)
        self.assert_serves(self.old, 0)

    def test_without_a_record_it_does_not_claim_that_nothing_was_lost(self):
        self.assertIsNone(self.force_detach()["dirty_data_may_be_lost"])

    def test_a_lost_disk_is_forgotten_and_the_other_stays_warm(self):
        self.leave_warm()
        self.leave_dirty(self.cache, self.make_disk("lost"), self.disk, data=NEW)
        self.path("lost").unlink()
        self.assert_refused(["serve", *self.devices], "bound to another disk")
        self.assert_refused(
            ["detach", "--missing", *self.devices], "1 MiB of dirty data", "--force"
        )
        [volume] = self.tenure_json("detach", "--missing", "--force", *self.devices)["volumes"]
        self.assertEqual((volume["name"], volume["lost_bytes"]), ("lost", MIB))
        self.assert_serves(self.old, 1)

    def test_a_damaged_state_file(self):
        self.leave_dirty(self.cache, self.disk, data=NEW)
        [record] = self.path("state").glob("disk-*")
        record.write_text(record.read_text().replace("may-be-dirty true", "may-be-dirty false"))
        self.assert_refused(["serve", *self.devices], f"{record} is damaged")
        record.unlink()
        self.tenure("detach", *self.devices)
        self.assert_same(read_at(self.disk, 0, MIB), NEW)


class ChangedDisks(OneDisk):
    def test_a_changed_disk_starts_cold(self):
        self.leave_warm()
        write_at(self.disk, 0, NEW)
        self.assertEqual(self.tenure_json("check", *self.devices, status=1)["stale"]["bytes"], MIB)
        self.assert_serves(NEW, 0)

    def change_under_dirty_data(self):
        self.leave_dirty(self.cache, self.disk, data=NEW)
        write_at(self.disk, 8 * MIB, bytes(BLOCK))
        for command in ("serve", "flush", "detach"):
            self.assert_refused([command, *self.devices], "was changed")

    def test_dirty_data_can_be_forced_over_a_change(self):
        self.change_under_dirty_data()
        self.tenure("flush", "--force", *self.devices)
        self.assert_same(read_at(self.disk, 0, MIB), NEW)

    def test_dirty_data_can_be_given_up_for_a_change(self):
        self.change_under_dirty_data()
        self.assertIn("may have been lost", self.tenure("detach", "--force", *self.devices).stdout)
        self.assert_serves(self.old, 0)

    def test_disks_that_swap_paths_keep_their_blocks_and_names(self):
        other = self.make_disk("other", seed=2)
        self.leave_dirty(self.cache, self.disk, other, data=NEW)
        spare = self.disk.rename(self.path("spare"))
        other.rename(self.disk)
        spare.rename(other)
        self.assert_refused(["serve", *self.devices, "--backing", other], "belongs to another disk")
        daemon = self.serve(self.cache, f"other={self.disk}", f"disk={other}")
        self.assert_same(daemon.connect("disk").pread(MIB, 0), NEW)
        self.assert_same(daemon.connect("other").pread(MIB, 0), noise(16 * MIB, 2)[:MIB])

    def test_a_disk_may_grow_but_not_shrink(self):
        self.leave_dirty(self.cache, self.disk, data=NEW)
        os.truncate(self.disk, 20 * MIB)
        daemon = self.serve(self.cache, self.disk)
        client = daemon.connect()
        self.assertEqual(client.get_size(), 20 * MIB)
        self.assert_same(client.pread(MIB, 0), NEW)
        daemon.ask("flush")
        daemon.stop()
        os.truncate(self.disk, 18 * MIB)
        self.assert_refused(["serve", *self.devices], "shrunk from 20 MiB to 18 MiB")
        self.tenure("detach", "--force", "--backing", self.disk)
        self.assertEqual(self.serve(self.cache, self.disk).connect().get_size(), 18 * MIB)

    def test_dirty_data_can_be_forced_onto_a_copy_of_the_disk(self):
        self.leave_dirty(self.cache, self.disk, data=NEW)
        self.make_disk("copy", seed=1).rename(self.disk)
        self.assert_refused(["flush", *self.devices], "bound to another disk")
        self.tenure("flush", "--force", *self.devices)
        self.assert_same(read_at(self.disk, 0, MIB), NEW)
        self.serve(self.cache, self.disk).stop()


class FailingDisks(OneDisk):
    def test_flush_names_the_offsets_that_a_disk_refuses(self):
        for error in ("ENOSPC", "EIO"):
            with self.subTest(error):
                disk = Nbdkit(self, self.disk, fails="error-pwrite", error=error)
                daemon = self.serve(self.cache, f"d={disk.uri}", options=WRITE_BACK)
                data = noise(2 * BLOCK, error)
                daemon.connect().pwrite(data, 3 * MIB, nbd.CMD_FLAG_FUA)
                disk.fail()
                done = self.tenure("flush", "--control", daemon.control, status=1)
                self.assertIn(f"d: offset {3 * MIB}, length {2 * BLOCK}", done.stdout)
                daemon.ask("detach", status=1)
                self.assert_same(daemon.connect().pread(len(data), 3 * MIB), data)
                disk.mend()
                daemon.ask("detach")
                daemon.wait()
                self.assert_same(read_at(self.disk, 3 * MIB, len(data)), data)

    def test_an_nbd_disk_that_goes_away_is_reconnected(self):
        disk = Nbdkit(self, self.disk)
        daemon = self.serve(self.cache, disk.uri)
        client = daemon.connect()
        client.pwrite(NEW, MIB, nbd.CMD_FLAG_FUA)
        disk.kill()
        buffer = nbd.Buffer(MIB)
        request = client.aio_pread(buffer, 0)
        wait_until(lambda: daemon.metrics()["tenure_requests_in_flight"] == 1, "the read waits")
        disk.start()
        while not client.aio_command_completed(request):
            client.poll(-1)
        self.assert_same(buffer.to_bytearray(), self.old)
        client.pwrite(NEW, 0, nbd.CMD_FLAG_FUA)
        self.assert_same(read_at(self.disk, 0, 2 * MIB), NEW + NEW)
        daemon.stop()


class FlippedBits(OneDisk):
    def flip(self, offset):
        write_at(self.cache, offset, bytes([read_at(self.cache, offset, 1)[0] ^ 0x10]))

    def flip_in_copy_of(self, block):
        self.flip(self.cache.read_bytes().index(block) + 100)

    def test_in_clean_data(self):
        self.leave_warm()
        self.assertIn("sound", self.tenure("check", *self.devices).stdout)
        self.flip_in_copy_of(self.old[BLOCK : 2 * BLOCK])
        report = self.tenure_json("check", "--cache", self.cache, status=1)
        self.assertEqual(
            report["damaged_clean"]["ranges"],
            [{"volume": "disk", "offset": BLOCK, "length": BLOCK}],
        )
        self.assert_serves(self.old, 255 / 256)
        self.tenure("check", *self.devices)

    def test_in_dirty_data(self):
        self.leave_dirty(self.cache, self.disk, data=NEW)
        self.flip_in_copy_of(NEW[BLOCK : 2 * BLOCK])
        self.assertRegex(
            self.tenure("check", "--cache", self.cache, status=1).stdout,
            r"Damaged dirty +4 KiB.*\n  disk: offset 4096, length 4096",
        )
        daemon = self.serve(self.cache, self.disk, options=WRITE_BACK)
        client = daemon.connect()
        self.assert_eio(client.pread, BLOCK, BLOCK)
        self.assertIn("4096", daemon.log())
        self.assertEqual(daemon.ask("flush", status=1)["dirty_bytes"], BLOCK)
        client.pwrite(NEW[BLOCK : 2 * BLOCK], BLOCK)
        daemon.ask("flush")
        self.assert_same(read_at(self.disk, 0, MIB), NEW)

    def test_in_the_superblock_and_every_log_page(self):
        self.leave_dirty(self.cache, self.disk, data=NEW)
        self.flip(20)
        log_start = self.tenure_json("check", "--cache", self.cache, status=1)["container_bytes"]
        for page in range(log_start, 2 * log_start, BLOCK):
            if any(read_at(self.cache, page, BLOCK)):
                self.flip(page + 70)
        report = self.tenure_json("check", "--cache", self.cache, status=1)
        self.assertEqual((report["damaged_superblock_copies"], report["lost_log_pages"]), (1, 0))
        self.assertGreater(report["repairable_log_pages"], 0)
        self.assertEqual(self.tenure_json("flush", *self.devices)["dirty_bytes"], 0)
        self.assert_same(read_at(self.disk, 0, MIB), NEW)


if __name__ == "__main__":
    unittest.main()
