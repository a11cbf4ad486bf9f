"""Usage: synced_files.py write|verify FOLDER JOURNAL

Rewrites a set of files for ever, with fsync, and notes each step in a journal that the host keeps.
After a crash, each file must be its last synced version. Only the file that was being written may
also have sectors of the next one.
"""

import os
import random
import struct
import sys

FILES = 48
SECTOR = 512


def content(number, version):
    sectors = 1 + (number * 997) % 2048
    return b"".join(struct.pack("<IIQ", number, sector, version) * (SECTOR // 16)
                    for sector in range(sectors))


def read_journal(path):
    """The synced version of each file, and the write that had begun but not finished."""
    synced, pending = {}, {}
    if os.path.exists(path):
        with open(path) as journal:
            for line in journal:
                event, number, version = line.split()
                if event == "begin":
                    pending[int(number)] = int(version)
                else:
                    synced[int(number)] = pending.pop(int(number))
    return synced, pending


def store(path, data, flags):
    file = os.open(path, os.O_WRONLY | os.O_CREAT | flags)
    assert os.write(file, data) == len(data)
    os.fsync(file)
    os.close(file)


def write(folder, journal_path):
    synced, pending = read_journal(journal_path)
    version = max([0, *synced.values(), *pending.values()])
    choose = random.Random(version)
    directory = os.open(folder, os.O_RDONLY)
    # Finish the interrupted write first, so that at most one file is ever in doubt.
    queue = list(pending)
    with open(journal_path, "ab", buffering=0) as journal:
        for step in range(sys.maxsize):
            number = queue.pop() if queue else choose.randrange(FILES)
            version += 1
            path = f"{folder}/file{number}"
            interrupted = pending.pop(number, None) is not None
            journal.write(f"begin {number} {version}\n".encode())
            if number in synced and not interrupted and choose.random() < 0.5:
                store(path, content(number, version), 0)
            else:
                store(f"{folder}/new", content(number, version), os.O_TRUNC)
                os.rename(f"{folder}/new", path)
                os.fsync(directory)
            synced[number] = version
            journal.write(f"synced {number} {version}\n".encode())
            if step == 10:
                print("writing", flush=True)


def verify(folder, journal_path):
    synced, pending = read_journal(journal_path)
    for number, version in synced.items():
        with open(f"{folder}/file{number}", "rb") as file:
            found = file.read()
        old = content(number, version)
        if found == old:
            continue
        new = content(number, pending.get(number, version))
        if len(found) != len(old):
            sys.exit(f"file{number} has {len(found)} bytes, not {len(old)}")
        for at in range(0, len(old), SECTOR):
            sector = found[at:at + SECTOR]
            if sector not in (old[at:at + SECTOR], new[at:at + SECTOR]):
                sys.exit(f"file{number} at {at}: synced version {version}, "
                         f"found (file, sector, version) {struct.unpack_from('<IIQ', sector)}")
    print(f"{len(synced)} files whole after {max(synced.values(), default=0)} writes", flush=True)


if __name__ == "__main__":
    {"write": write, "verify": verify}[sys.argv[1]](*sys.argv[2:])
