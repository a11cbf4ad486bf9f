"""What `cmake --install` and the .deb put on a machine works from there."""

import re
import subprocess
import tempfile
import unittest
from pathlib import Path

from support import TENURE

BUILD_DIR = Path(TENURE).parent


def output(*command, **options):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT, **options).stdout


def files_below(folder):
    return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file()}


class Installed(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.scratch = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        cls.prefix = cls.scratch / "prefix"
        cls.tenure = cls.prefix / "bin/tenure"
        output("cmake", "--install", BUILD_DIR, "--prefix", cls.prefix)

    def complete(self, line):
        script = ('source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _tenure; '
                  'echo "${COMPREPLY[@]}"')
        completion = self.prefix / "share/bash-completion/completions/tenure"
        return output("bash", "-c", script, completion, *line.split(" ")).split()

    def test_completion_knows_commands_flags_and_modes(self):
        self.assertEqual(self.complete("tenure s"), ["serve", "status", "set", "sim"])
        self.assertEqual(self.complete("tenure serve --ublk --write-b"), ["--write-budget"])
        self.assertEqual(self.complete("tenure format --write-b"), [])
        self.assertEqual(self.complete("tenure set --mode write-b"), ["write-back"])
        self.assertEqual(self.complete("tenure serve --cache "), [], "left to file completion")

    def test_manual_is_valid_and_has_every_flag(self):
        page = self.prefix / "share/man/man8/tenure.8"
        self.assertEqual(output("groff", "-man", "-ww", "-z", "-Tutf8", page), "")
        text = output("groff", "-man", "-Tascii", "-P-cbou", "-rLL=200n", page)
        sections = dict(re.findall(r"(?ms)^   tenure (\w+) \[(.*?)(?=^ {0,3}\S)", text))
        commands = re.findall(r"(?m)^  ([a-z]+) ", output(self.tenure, "--help"))
        self.assertIn("serve", commands)
        self.assertEqual(list(sections), commands)
        for command in commands:
            flags = re.findall(r"(?m)^  (--[a-z-]+)", output(self.tenure, command, "--help"))
            for flag in flags:
                self.assertRegex(sections[command], rf"(?m)^ +{flag}\b")

    def test_systemd_accepts_the_unit(self):
        unit = self.scratch / "tenure@test.service"
        text = (self.prefix / "lib/systemd/system/tenure@.service").read_text()
        unit.write_text(text.replace("ExecStart=tenure", f"ExecStart={self.tenure}"))
        self.assertNotIn("tenure", output("systemd-analyze", "verify", "--man=no", unit))

    def test_deb_has_the_same_files_and_serves_a_disk(self):
        output("cpack", "-B", self.scratch / "package", cwd=BUILD_DIR)
        deb = next(self.scratch.glob("package/*.deb"))
        self.assertIn("liburing2", output("dpkg-deb", "--field", deb, "Depends"))
        output("dpkg-deb", "--extract", deb, self.scratch / "root")
        self.assertEqual(files_below(self.scratch / "root/usr"), files_below(self.prefix))

        script = """
            head -c 8M /dev/urandom >disk
            "$0" format --cache ssd --size 64MiB
            "$0" serve --cache ssd --backing disk --nbd unix:nbd --state-dir state &
            trap 'kill $!; wait' EXIT
            until [ -S nbd ]; do kill -0 $!; sleep 0.1; done
            nbdcopy 'nbd+unix:///?socket=nbd' copy"""
        output("bash", "-ec", script, self.scratch / "root/usr/bin/tenure", cwd=self.scratch)
        self.assertEqual((self.scratch / "copy").read_bytes(), (self.scratch / "disk").read_bytes())


if __name__ == "__main__":
    unittest.main()
