"""What `cmake --install` and the packages put on a machine works from there."""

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


def assert_serves_a_disk(test, tenure):
    folder = Path(test.enterContext(tempfile.TemporaryDirectory()))
    script = """
        head -c 8M /dev/urandom >disk
        "$0" format --cache ssd --size 64MiB
        "$0" serve --cache ssd --backing disk --nbd unix:nbd --state-dir state 2>log &
        trap 'kill $!; wait' EXIT
        until grep -qs '] ready' log; do kill -0 $!; sleep 0.1; done
        nbdcopy 'nbd+unix:///?socket=nbd' copy"""
    output("bash", "-ec", script, tenure, cwd=folder)
    test.assertEqual((folder / "copy").read_bytes(), (folder / "disk").read_bytes())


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

    def test_it_serves_a_disk(self):
        assert_serves_a_disk(self, self.tenure)

    def test_the_manuals_links_lead_to_installed_files(self):
        pages = list((self.prefix / "share/doc/tenure").rglob("*.md"))
        links = [(page, link) for page in pages
                 for link in re.findall(r"\]\((?!\w+:)([^)#]+)", page.read_text())]
        self.assertGreater(len(links), 50)
        self.assertEqual([f"{page.name}: {link}" for page, link in links
                          if not (page.parent / link).exists()], [])


class Packages(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.scratch = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        output("cpack", "-B", cls.scratch / "package", cwd=BUILD_DIR, umask=0o077)
        cls.debs = {deb.name.split("_")[0]: deb for deb in cls.scratch.glob("package/*.deb")}
        for name, deb in cls.debs.items():
            output("dpkg-deb", "--extract", deb, cls.scratch / name)

    def depends(self, name):
        return output("dpkg-deb", "--field", self.debs[name], "Depends")

    def test_together_they_have_what_cmake_installs(self):
        output("cmake", "--install", BUILD_DIR, "--prefix", self.scratch / "prefix")
        packed = [str(file).removesuffix(".gz") for name in self.debs
                  for file in files_below(self.scratch / name / "usr")]
        self.assertCountEqual(packed, [*map(str, files_below(self.scratch / "prefix")),
                                       *(f"share/doc/{name}/changelog" for name in self.debs)])

    def test_the_main_one_serves_a_disk_by_itself(self):
        self.assertIn("liburing2", self.depends("tenure"))
        self.assertNotRegex(self.depends("tenure"), "rbd|rados|ceph")
        assert_serves_a_disk(self, self.scratch / "tenure/usr/bin/tenure")

    @unittest.skipUnless((BUILD_DIR / "tenure-rbd.so").exists(), "built without librbd-dev")
    def test_the_plug_in_has_one_of_its_own(self):
        version = output("dpkg-deb", "--field", self.debs["tenure"], "Version").strip()
        self.assertIn(f"tenure (= {version})", self.depends("tenure-rbd"))
        self.assertIn("librbd1", self.depends("tenure-rbd"))
        self.assertTrue((self.scratch / "tenure-rbd/usr/lib/tenure/tenure-rbd.so").is_file())

    def test_lintian_misses_only_the_licence(self):
        """Tenure's owner has yet to choose one."""
        report = output("lintian", "--allow-root", "--no-cfg", "--no-override", "--fail-on", "none",
                        *self.debs.values())
        self.assertCountEqual(re.findall(r"(?m)^[EW]: .*", report),
                              [f"E: {name}: no-copyright-file" for name in self.debs])


if __name__ == "__main__":
    unittest.main()
