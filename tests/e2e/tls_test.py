"""The NBD server with TLS, through libnbd, QEMU and a client that uses OpenSSL."""

import shutil
import socket
import ssl
import struct
import unittest

import nbd

from credentials import FUTURE, PAST, Authority, write_keys
from nbd_client import (ABORT, ACK, BLOCK_STATUS, EINVAL, EXPORT_NAME, GO, INFO, INVALID, LIST,
                        LIST_META_CONTEXT, READ, SET_META_CONTEXT, STARTTLS, STRUCTURED_REPLY,
                        TLS_REQUIRED, WRITE, RawClient, contexts, request)
from support import BLOCK, KIB, MIB, Case, noise, wait_until

SIZE = 40 * MIB
FAILED = "tenure_nbd_tls_handshakes_failed_total"


class WithTls(Case):
    env_of_daemon = {}

    def setUp(self):
        super().setUp()
        self.authority = Authority(self.path("authority"))
        self.server = self.authority.issue(self.path("server"), "server")
        self.client = self.authority.issue(self.path("client"), "client")
        self.keys = write_keys(self.path("psk"), alice=noise(32, 1), bob=noise(32, 2))
        self.certificates = ["--tls-certificates", self.server, "--tls-verify-peer"]

    def start(self, *options):
        self.disk = self.make_disk(size=SIZE)
        self.daemon = self.serve(self.make_cache(), self.disk, env=self.env_of_daemon,
                                 options=["--nbd", "127.0.0.1:0", *options])
        self.address = self.daemon.status()["nbd"][1]

    def uri(self, folder=None):
        return f"nbds://{self.address}/disk?tls-certificates={folder or self.client}"

    def psk_uri(self, user, keys):
        return f"nbds://{user}@{self.address}/disk?tls-psk-file={keys}"

    def connect(self, uri=None):
        client = nbd.NBD()
        client.set_uri_allow_local_file(True)
        client.connect_uri(uri or self.uri())
        return client

    def encrypt(self, client, version=ssl.TLSVersion.TLSv1_3):
        self.assertEqual(client.option(STARTTLS), ACK)
        context = ssl.create_default_context(cafile=self.client / "ca-cert.pem")
        context.maximum_version = version
        context.load_cert_chain(self.client / "client-cert.pem", self.client / "client-key.pem")
        client.socket = context.wrap_socket(client.socket, server_hostname="localhost")
        self.addCleanup(client.socket.close)
        return client

    def assert_turned_away(self, uri, reason):
        failed, logged = self.daemon.metrics()[FAILED], len(self.daemon.log())
        with self.assertRaises(nbd.Error):
            self.connect(uri)
        wait_until(lambda: self.daemon.metrics()[FAILED] == failed + 1, "the failure is counted")
        self.assertRegex(self.daemon.log()[logged:], f"from 127.0.0.1: its TLS .*{reason}")

    def assert_copies(self, uri, credentials):
        """nbdcopy writes on several connections, and qemu-img compares."""
        source = self.path("source")
        source.write_bytes(noise(9 * MIB, 3) + bytes(SIZE - 10 * MIB) + noise(MIB, 4))
        self.run_tool("nbdcopy", "--flush", source, uri)
        self.assert_same(self.disk.read_bytes(), source.read_bytes())
        host, port = self.address.split(":")
        self.run_tool("qemu-img", "compare", "--object", f"{credentials},id=tls,endpoint=client",
                      "--image-opts", f"driver=file,filename={source}",
                      f"driver=nbd,host={host},port={port},export=disk,tls-creds=tls")


class Traffic(WithTls):
    def test_nbdcopy_and_qemu_img_with_certificates(self):
        self.start(*self.certificates, "--threads", "2")
        self.assert_copies(self.uri(), f"tls-creds-x509,dir={self.client}")
        self.assertEqual(self.daemon.metrics()[FAILED], 0)

    def test_the_largest_requests_and_a_deep_queue_in_both_directions(self):
        self.start(*self.certificates)
        client = self.connect()
        data = noise(32 * MIB, 5)
        client.pwrite(data, 512)
        self.assert_same(client.pread(len(data), 512), data)
        sizes = [(512, 4 * KIB, 20 * KIB, 100 * KIB)[n % 4] for n in range(300)]
        reads = [nbd.Buffer(size) for size in sizes]
        cookies = []
        for n, size in enumerate(sizes):
            cookies.append(client.aio_pread(reads[n], 512 + n * 512))
            written = nbd.Buffer.from_bytearray(bytearray(data[:size]))
            cookies.append(client.aio_pwrite(written, 34 * MIB))
        while client.aio_in_flight():
            client.poll(-1)
        self.assertTrue(all(client.aio_command_completed(cookie) for cookie in cookies))
        for n, size in enumerate(sizes):
            self.assert_same(reads[n].to_bytearray(), data[n * 512:n * 512 + size])
        self.assertEqual(self.daemon.status()["tls_connections"], 1)
        client.shutdown()
        wait_until(lambda: self.daemon.status()["tls_connections"] == 0, "it has left")

    def test_stalled_handshakes_keep_out_no_one_and_do_not_delay_a_stop(self):
        self.start(*self.certificates)
        early = self.connect()
        proven = self.encrypt(RawClient(self))
        self.assertEqual(proven.option(STRUCTURED_REPLY), ACK)
        stalled = [RawClient(self) for _ in range(200)]
        for client in stalled[100:]:
            self.assertEqual(client.option(STARTTLS), ACK)
            client.send(b"\x16\x03\x01\x02\x00 the start of a record")
        for client in (early, self.connect()):
            self.assert_same(client.pread(BLOCK, 0), bytes(BLOCK))
        self.assertTrue(stalled[0].closed())
        proven.go()
        self.assertLessEqual(self.daemon.log().count("closed an NBD connection"), 20 * 8)
        self.encrypt(RawClient(self)).go().send(request(READ, 0, 32 * MIB) * 10)
        self.daemon.stop()


class TrafficWithoutIoUring(Traffic):
    env_of_daemon = {"TENURE_IO": "epoll"}


class Admission(WithTls):
    def test_only_a_current_client_certificate_of_the_authority_is_admitted(self):
        def issue(name, authority=self.authority, **how):
            return authority.issue(self.path(name), "client", trusts=self.authority, **how)

        revoked = issue("revoked")
        self.authority.revoke(revoked, self.server)
        self.path("none").mkdir()
        shutil.copy(self.client / "ca-cert.pem", self.path("none"))
        self.start(*self.certificates)
        # An authority of the same name, or the client would not even offer its certificate.
        self.path("other").mkdir()
        impostor = Authority(self.path("other/authority"))
        for folder, reason in [(issue("wrong", impostor), "NOT trusted"),
                               (issue("expired", dates=PAST), "expired"),
                               (issue("early", dates=FUTURE), "not yet valid"),
                               (issue("of-a-server", purpose="server"), "purpose"),
                               (revoked, "revoked"),
                               (self.path("none"), "[Cc]ertificate")]:
            with self.subTest(folder.name):
                self.assert_turned_away(self.uri(folder), reason)
        self.assertEqual(self.connect().get_size(), SIZE)
        self.assertIn("tenure_nbd_tls_certificate_expiry_timestamp_seconds", self.daemon.metrics())

    def test_pre_shared_keys(self):
        self.start("--tls-psk", self.keys)
        self.assert_copies(self.psk_uri("alice", self.keys),
                           f"tls-creds-psk,dir={self.keys.parent},username=bob")
        others = write_keys(self.path("others"), alice=noise(32, 2), eve=noise(32, 1))
        for user in ("alice", "eve"):
            self.assert_turned_away(self.psk_uri(user, others), "its key is wrong")
        self.assert_turned_away(self.uri(), "failed")

    def test_nothing_is_told_before_tls_which_credentials_alone_require(self):
        self.start("--tls-certificates", self.server)
        self.assertEqual(self.daemon.status()["tls"], "require")
        client = RawClient(self)
        for option, data in [(LIST, b""), (INFO, bytes(6)), (GO, bytes(6)), (GO, b"\0\0\0\1x\0\0"),
                             (STRUCTURED_REPLY, b""), (LIST_META_CONTEXT, contexts()),
                             (SET_META_CONTEXT, contexts(b"base:allocation")), (77, b"")]:
            self.assertEqual(client.option(option, data), TLS_REQUIRED, option)
            self.assertEqual(client.answers, [])
        self.assertEqual(client.option(STARTTLS, b"x"), INVALID)
        self.assertEqual(client.option(ABORT), ACK)
        client = RawClient(self)
        client.send_option(EXPORT_NAME, b"disk")
        self.assertTrue(client.closed())

    def test_what_was_agreed_in_plain_text_is_forgotten(self):
        self.start("--tls", "on", "--tls-certificates", self.server)
        self.assertEqual(self.daemon.connect().get_size(), SIZE)
        for version in (ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3):
            client = RawClient(self)
            self.assertEqual(client.option(STRUCTURED_REPLY), ACK)
            self.assertEqual(client.option(SET_META_CONTEXT, contexts(b"base:allocation")), ACK)
            self.assertEqual(self.encrypt(client, version).option(STARTTLS), INVALID)
            client.go().send(request(BLOCK_STATUS, 0, 512, 1))
            self.assertEqual(client.reply(), (EINVAL, 1))
            client.send(request(READ, 0, 512, 2))
            self.assertEqual(client.reply(), (0, 2))

    def test_plain_text_after_starttls_is_never_served(self):
        self.start(*self.certificates)
        start = b"IHAVEOPT" + struct.pack(">II", STARTTLS, 0)
        smuggled = (b"IHAVEOPT" + struct.pack(">II", EXPORT_NAME, 0)
                    + request(WRITE, 0, 512) + b"x" * 512)
        for together in (True, False):
            client = RawClient(self)
            client.send(start + smuggled if together else start)
            self.assertEqual(len(client.receive(20)), 20)
            if not together:
                client.send(smuggled)
            self.assertLessEqual(len(client.receive(100)), 7, "at most an alert")
        self.assertIn("before the answer to STARTTLS", self.daemon.log())

        client = self.encrypt(RawClient(self)).go()
        socket.socket.sendall(client.socket, request(WRITE, 0, 512) + b"x" * 512)
        self.assertTrue(client.closed())
        self.assert_same(self.connect().pread(512, 0), bytes(512))


class Start(WithTls):
    def refused(self, options, *phrases, status=1):
        command = ["serve", "--cache", self.path("cache"), "--backing", self.path("disk")]
        self.assert_refused([*command, *options], *phrases, status=status)

    def test_settings_that_do_not_go_together(self):
        self.refused(["--tls", "require"], "needs credentials", status=2)
        self.refused(["--tls", "yes"], "off, on, require", status=2)
        self.refused(["--tls-verify-peer"], "needs --tls-certificates", status=2)
        self.refused([*self.certificates, "--tls-psk", self.keys], "exclude each other", status=2)

    def test_bad_credentials_are_named(self):
        def changed(name, text):
            folder = shutil.copytree(self.server, self.fresh_path("changed"))
            (folder / name).unlink(missing_ok=True)
            if text is not None:
                (folder / name).write_text(text)
            return folder

        old = Authority(self.path("old"), PAST)
        foreign = changed("ca-crl.pem", None)
        Authority(self.path("another")).revoke(self.client, foreign)
        other_key = (self.client / "client-key.pem").read_text()
        for folder, phrase in [
            (self.path("nowhere"), "server-cert.pem.*No such file"),
            (changed("server-key.pem", None), "server-key.pem.*private key"),
            (changed("ca-cert.pem", None), "ca-cert.pem.*authority"),
            (changed("server-cert.pem", "junk"), "server-cert.pem.*PEM"),
            (changed("server-key.pem", "junk"), "server-key.pem.*PEM"),
            (changed("server-key.pem", other_key), "is not the key of"),
            (changed("ca-crl.pem", "junk"), "ca-crl.pem.*revocation list"),
            (foreign, "ca-crl.pem.*signed by ca-cert.pem"),
            (self.authority.issue(self.path("a"), "server", PAST), "expired on 200.*new one"),
            (self.authority.issue(self.path("b"), "server", FUTURE), "not valid before 210"),
            (self.authority.issue(self.path("c"), "server", trusts=old), "ca-cert.pem expired"),
        ]:
            self.refused(["--tls-certificates", folder, "--tls-verify-peer"], phrase)
        for text, phrase in [("", "holds no key"), ("a:00\nb:xy\n", "line 2 .* not USER:HEX"),
                             ("a:00\na:11\n", "second key"), ("abcd", "psktool")]:
            self.keys.write_text(text)
            self.refused(["--tls-psk", self.keys], phrase)

    def test_beyond_loopback_every_client_must_be_authenticated(self):
        self.make_cache()
        self.make_disk()
        remote = ["--nbd", "0.0.0.0:0"]
        # A start that gets past its addresses ends at this, before anything listens.
        too_much = ["--dram", "100TiB"]
        for options in ([*remote, "--tls-certificates", self.server],
                        [*remote, "--tls", "on", *self.certificates],
                        [*remote, "--tls", "off", "--tls-psk", self.keys],
                        ["--metrics", "0.0.0.0:0", "--tls-psk", self.keys]):
            self.refused([*options, *too_much], "--allow-remote", status=2)
        for options in (self.certificates, ["--tls-psk", self.keys]):
            self.refused([*remote, *options, *too_much], "lower --dram")


if __name__ == "__main__":
    unittest.main()
