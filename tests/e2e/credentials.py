"""Certificates and keys for the tests of TLS, laid out as nbdkit and QEMU read them."""

import shutil
import subprocess

PAST = 'activation_date = "2001-01-01 00:00:00"\nexpiration_date = "2002-01-01 00:00:00"'
FUTURE = 'activation_date = "2101-01-01 00:00:00"\nexpiration_date = "2102-01-01 00:00:00"'
PURPOSES = {
    "ca": "ca\ncert_signing_key\ncrl_signing_key",
    "server": "tls_www_server\nsigning_key\ndns_name = localhost\nip_address = 127.0.0.1",
    "client": "tls_www_client\nsigning_key",
}


def certtool(folder, template, *arguments):
    (folder / "template").write_text(template + "\n")
    subprocess.run(["certtool", "--template", "template", *map(str, arguments)], cwd=folder,
                   check=True, capture_output=True)


class Authority:
    def __init__(self, folder, dates="expiration_days = 400"):
        self.folder = folder
        self._make(folder, "ca", "ca", dates, "--generate-self-signed")
        self.signs = ["--load-ca-certificate", folder / "ca-cert.pem",
                      "--load-ca-privkey", folder / "ca-key.pem"]

    @staticmethod
    def _make(folder, role, purpose, dates, *how):
        folder.mkdir()
        key = f"{role}-key.pem"
        certtool(folder, "", "--generate-privkey", "--key-type=ecdsa", "--outfile", key)
        certtool(folder, f"cn = {folder.name}\n{PURPOSES[purpose]}\n{dates}", *how,
                 "--load-privkey", key, "--outfile", f"{role}-cert.pem")

    def issue(self, folder, role, dates="expiration_days = 400", purpose=None, trusts=None):
        """Makes the folder of a server or a client, which trusts this authority or another."""
        self._make(folder, role, purpose or role, dates, "--generate-certificate", *self.signs)
        shutil.copy((trusts or self).folder / "ca-cert.pem", folder)
        return folder

    def revoke(self, client, server):
        certtool(server, "crl_next_update = 30\ncrl_number = 1", "--generate-crl", *self.signs,
                 "--load-certificate", client / "client-cert.pem", "--outfile", "ca-crl.pem")


def write_keys(folder, **keys):
    folder.mkdir()
    file = folder / "keys.psk"
    file.touch(0o600)
    file.write_text("".join(f"{user}:{key.hex()}\n" for user, key in keys.items()))
    return file
