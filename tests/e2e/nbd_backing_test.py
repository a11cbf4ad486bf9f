"""As a client, Tenure keeps to what a backing NBD server offers, or refuses it at the start."""

import random
import re
import unittest

import nbd

from credentials import Authority, write_keys
from support import (BLOCK, KIB, MIB, WRITE_BACK, Case, Nbdkit, data_ranges, noise, read_at,
                     write_at)

SIZE = 8 * MIB


def block_sizes(minimum, maximum):
    """nbdkit's arguments for a server that fails every request outside these."""
    return ["--filter=blocksize-policy", f"blocksize-minimum={minimum}",
            f"blocksize-preferred={minimum if minimum > 512 else 512}",
            f"blocksize-maximum={maximum}", "blocksize-error-policy=error"]


class Backed(Case):
    def setUp(self):
        super().setUp()
        self.disk = self.make_disk(size=SIZE, seed=1)
        self.requests = self.path("requests")

    def arguments(self, *words, plugin=None):
        """Options and filters, then the plugin, then the parameters."""
        options = [word for word in words if word.startswith("-")]
        parameters = [word for word in words if not word.startswith("-")]
        return ["--filter=log", *options, *(plugin or ["file", self.disk]), *parameters,
                f"logfile={self.requests}"]

    def scripted(self, **methods):
        """The same file through the eval plugin, which offers only what it is given."""
        methods = {
            "get_size": f"stat -c %s {self.disk}",
            "pread": f"dd if={self.disk} skip=$4 count=$3 iflag=skip_bytes,count_bytes status=none",
            "pwrite": f"dd of={self.disk} bs=1M seek=$4 oflag=seek_bytes conv=notrunc status=none",
            **methods,
        }
        return self.arguments(plugin=["eval", *(f"{k}={v}" for k, v in methods.items())])

    def start(self, arguments, *options):
        self.kit = Nbdkit(self, self.disk, arguments=arguments)
        self.serve_uri(self.kit.uri, *options)

    def serve_uri(self, uri, *options):
        self.daemon = self.serve(self.make_cache(self.fresh_path("cache").name), f"d={uri}",
                                 options=options)
        self.client = self.daemon.connect()

    def refused(self, uri, *phrases):
        self.assert_refused(["serve", "--cache", self.make_cache(self.fresh_path("cache").name),
                             "--backing", f"d={uri}"], *phrases)

    def sent(self, command):
        """The fields of each such request that the server got."""
        lines = re.findall(rf" {command} id=\d+ (.*) \.\.\.", self.requests.read_text())
        return [{key: int(value, 0) for key, value in re.findall(r"(\w+)=(\w+)", line)}
                for line in lines]

    def churn(self, seed=0):
        """Many writes and zeroings at once, side by side, and then a check of volume and disk."""
        choose = random.Random(seed)
        size = self.client.get_size()
        sector = self.client.get_block_size(nbd.SIZE_MINIMUM)
        expected = bytearray(read_at(self.disk, 0, size))
        pieces, at = [], size - 3 * MIB
        while at < size:
            length = min(sector * choose.choice([1, 1, 3, 17, 90]), size - at)
            pieces.append((at, length))
            at += length
        cookies = []
        for at, length in choose.sample(pieces, min(len(pieces) * 3 // 4, 150)):
            zeroes = choose.random() < 0.3
            data = bytearray(length if zeroes else choose.randbytes(length))
            expected[at:at + length] = data
            cookies.append(self.client.aio_zero(length, at) if zeroes else
                           self.client.aio_pwrite(nbd.Buffer.from_bytearray(data), at))
        while self.client.aio_in_flight():
            self.client.poll(-1)
        self.assertTrue(all(self.client.aio_command_completed(cookie) for cookie in cookies))
        self.client.trim(MIB + 2 * BLOCK, BLOCK)
        self.client.zero(2 * MIB, 0)
        expected[:2 * MIB] = bytes(2 * MIB)
        self.client.flush()
        self.assert_same(self.client.pread(size - sector, sector), expected[sector:])
        self.daemon.ask("flush")
        self.assert_same(read_at(self.disk, 0, size), expected)


class Limits(Backed):
    def test_every_kind_of_block_size(self):
        for seed, (minimum, maximum, options) in enumerate([
            (1, 64 * KIB, ()), (2 * KIB, 2 * KIB, WRITE_BACK), (8 * KIB, 32 * KIB, WRITE_BACK),
            (64 * KIB, 64 * KIB, ()), (64 * KIB, MIB, (*WRITE_BACK, "--sector-size", "d=512")),
        ]):
            with self.subTest(minimum=minimum, maximum=maximum):
                write_at(self.disk, SIZE, b"x" * 300)
                self.start(self.arguments(*block_sizes(minimum, maximum)), *options)
                self.assertEqual(self.client.get_size(), SIZE)
                self.assertIn("not a whole block", self.daemon.log())
                self.churn(seed)
                self.assertGreaterEqual(data_ranges(self.client)[-1][1], SIZE - MIB)
                self.daemon.stop()
                self.assertNotIn("error=", self.requests.read_text())
                self.assertEqual(read_at(self.disk, SIZE, 999), b"x" * 300)
                self.kit.kill()

    def test_a_server_with_large_blocks_cannot_be_the_ssd(self):
        kit = Nbdkit(self, self.disk, arguments=self.arguments(*block_sizes(64 * KIB, MIB)))
        self.assert_refused(["serve", "--cache", kit.uri, "--backing", self.make_disk("other")],
                            "no write under 64")

    def test_long_zeroings_trims_and_maps_keep_to_the_maximum_or_the_protocols_default(self):
        for limit, stated in [(32 * MIB, {}), (16 * MIB, {"block_size": "echo 512 4096 16M"})]:
            check = f"[ $3 -le {limit} ] || {{ echo EOVERFLOW too long >&2; exit 1; }}"
            self.make_disk(size=128 * MIB)
            self.start(self.scripted(flush=":", zero=check, trim=check,
                                     extents=f"{check}; echo $4 $3 3", **stated))
            self.client.zero(100 * MIB, 0)
            self.client.trim(100 * MIB, 0)
            for command in ("Zero", "Trim"):
                self.assertEqual(sum(each["count"] for each in self.sent(command)), 100 * MIB)
            self.assertEqual(data_ranges(self.client), [])
            self.daemon.stop()

    def test_a_server_that_cannot_zero_or_trim(self):
        self.start(self.arguments("--filter=nozero", *block_sizes(512, 128 * KIB)))
        self.churn()
        self.assertEqual(self.sent("Zero"), [])
        self.daemon.stop()
        self.start(self.scripted(flush=":"))
        self.client.trim(MIB, 0)
        self.assertEqual(self.sent("Trim"), [])

    def test_without_flush_every_change_carries_fua(self):
        self.start(self.scripted(can_flush="exit 3", can_fua="echo native", zero=":", trim=":"),
                   *WRITE_BACK)
        self.client.pwrite(noise(BLOCK, 2), 0)
        self.client.zero(BLOCK, MIB)
        self.client.trim(BLOCK, 2 * MIB)
        self.client.flush()
        self.daemon.ask("flush")
        for command in ("Write", "Zero", "Trim"):
            self.assertEqual({each["fua"] for each in self.sent(command)}, {1}, command)

    def test_a_server_with_neither_flush_nor_fua_is_warned_of(self):
        self.start(self.scripted(can_flush="exit 3", can_fua="echo none"))
        self.client.pwrite(noise(BLOCK, 2), 0, nbd.CMD_FLAG_FUA)
        self.assertIn("neither flush nor FUA", self.daemon.log())
        self.assert_same(read_at(self.disk, 0, BLOCK), noise(BLOCK, 2))

    def test_a_read_only_export_is_served_only_as_a_read_only_volume(self):
        self.start(self.arguments("--readonly"), "--volume", "d.read-only=true")
        self.assertTrue(self.client.is_read_only())
        self.assert_same(self.client.pread(MIB, 0), read_at(self.disk, 0, MIB))
        self.daemon.stop()
        self.refused(self.kit.uri, "is read-only", "NAME.read-only=true")


class Reconnection(Backed):
    def restart(self, arguments):
        self.kit.kill()
        self.kit.arguments = arguments
        self.kit.start()

    def test_new_limits_and_features_are_followed(self):
        self.start(self.arguments(*block_sizes(64 * KIB, 4 * MIB)))
        self.churn(1)
        self.restart(self.arguments("--filter=nozero", *block_sizes(512, 16 * KIB)))
        self.churn(2)
        self.restart(self.scripted(can_flush="exit 3", can_fua="echo native"))
        self.client.pwrite(noise(BLOCK, 3), 0)
        self.client.flush()
        self.assertEqual([each["fua"] for each in self.sent("Write")], [1])

    def test_unflushed_writes_count_as_lost_even_if_the_server_returns_without_flush(self):
        gate = self.path("gate")  # It holds up a flush that the daemon may make by itself.
        self.start(self.scripted(flush=f"while [ -e {gate} ]; do sleep 0.1; done"))
        gate.touch()
        self.client.pwrite(noise(BLOCK, 2), 0)
        self.restart(self.scripted(can_flush="exit 3", can_fua="echo native"))
        gate.unlink()
        self.client.pread(BLOCK, MIB)
        self.assertRaises(nbd.Error, self.client.flush)

    def test_dirty_sectors_reach_a_server_that_has_come_to_want_whole_blocks(self):
        self.kit = Nbdkit(self, self.disk)
        cache, expected = self.make_cache(), bytearray(self.disk.read_bytes())
        expected[MIB + 512:MIB + 1024] = data = noise(512, 2)
        self.leave_dirty(cache, self.kit.uri, data=data, offset=MIB + 512)
        self.restart(self.arguments(*block_sizes(4 * KIB, MIB)))
        self.tenure("flush", "--cache", cache, "--backing", self.kit.uri)
        self.assert_same(self.disk.read_bytes(), expected)

    def test_a_trim_that_the_server_does_not_take_is_no_lost_write(self):
        self.start(self.scripted(flush=":"))
        self.client.trim(MIB, 0)
        self.restart(self.scripted(flush=":"))
        self.client.pwrite(noise(BLOCK, 2), 2 * MIB)
        self.client.flush()
        self.assertNotIn("unflushed", self.daemon.log())

    def test_what_cannot_be_followed_is_named(self):
        self.start(self.arguments(), "--reconnect-wait", "200ms")
        for arguments, phrase in [
            (self.arguments(*block_sizes(4 * KIB, MIB)), "no request under 4"),
            (self.arguments("--readonly"), "now read-only"),
            (self.scripted(can_flush="exit 3", can_fua="echo none"), "neither flush nor FUA"),
        ]:
            self.restart(arguments)
            self.assertRaises(nbd.Error, self.client.pread, BLOCK, MIB)
            self.assertIn(phrase, self.daemon.log())
        self.restart(self.arguments())
        self.assert_same(self.client.pread(BLOCK, MIB), read_at(self.disk, MIB, BLOCK))


class Encrypted(Backed):
    def test_pre_shared_keys_also_after_a_reconnection(self):
        keys = write_keys(self.path("psk"), alice=noise(32, 1))
        kit = Nbdkit(self, self.disk, arguments=self.arguments("--tls=require", f"--tls-psk={keys}"))
        uri = f"nbds+unix://alice@/?socket={kit.socket}&tls-psk-file="
        self.refused(kit.uri, "cannot agree on TLS", "begin the URI with nbds")
        self.refused(f"{uri}{write_keys(self.path('wrong'), alice=noise(32, 2))}", "cannot agree on")
        self.refused(f"{uri}{self.path('missing')}", "cannot agree on TLS", "No such file")
        plain = Nbdkit(self, self.disk).uri.replace("nbd+", "nbds+")
        self.refused(f"{plain}&tls-psk-file={keys}", "turn TLS on")
        self.serve_uri(f"{uri}{keys}")
        self.churn(1)
        kit.kill()
        kit.start()
        self.churn(2)

    def test_a_uri_that_would_not_give_the_tls_that_it_seems_to_is_refused(self):
        server = Authority(self.path("authority")).issue(self.path("server"), "server")
        kit = Nbdkit(self, self.disk, arguments=self.arguments("--tls=on", f"--tls-certificates={server}"))
        secure = kit.uri.replace("nbd+", "nbds+")
        self.refused(f"{secure}&tls-certificates={self.folder}", "ca-cert.pem", "No such file")
        self.refused(f"{secure}&tls-certificate={server}", "'tls-certificate'", "tls-certificates")
        self.refused(f"{kit.uri}&tls-certificates={server}", "plain text", "nbds")
        self.serve_uri(secure)
        self.assertIn("may not be checked", self.daemon.log())

    def test_certificates_with_one_cache_in_front_of_another(self):
        authority = Authority(self.path("authority"))
        server = authority.issue(self.path("server"), "server")
        far = Case()
        far.setUp()
        self.addCleanup(far.doCleanups)
        behind = far.serve(far.make_cache(), self.disk, options=[
            "--nbd", "127.0.0.1:0", "--tls-certificates", server, "--tls-verify-peer"])
        uri = f"nbds://{behind.status()['nbd'][1]}/?tls-certificates="
        doubter = authority.issue(self.path("doubter"), "client",
                                  trusts=Authority(self.path("another")))
        self.refused(f"{uri}{doubter}", "cannot agree on TLS", "certificate")
        stranger = Authority(self.path("third")).issue(self.path("x"), "client", trusts=authority)
        self.refused(f"{uri}{stranger}", "cannot agree on TLS")
        self.serve_uri(f"{uri}{authority.issue(self.path('client'), 'client')}")
        self.churn()


if __name__ == "__main__":
    unittest.main()
