"""The model of disk time in docs/reference/disk-time.md, applied to requests that were logged outside Tenure."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Cost:
    latency: float = 0.008  # Seconds.
    rate: float = 150e6  # Bytes a second.

    def flag(self):
        return f"--disk-cost={self.latency * 1e3:g}ms,{self.rate / 1e6:g}MB/s"

    def seconds(self, extents):
        """For a list of (offset, length), in the order in which the disk got them."""
        ends = [None, *(offset + length for offset, length in extents)]
        seeks = sum(offset != end for (offset, _), end in zip(extents, ends))
        return seeks * self.latency + sum(length for _, length in extents) / self.rate


def nbdkit_extents(log):
    """The reads and writes in a file from nbdkit's log filter."""
    extents = []
    with open(log) as lines:
        for words in map(str.split, lines):
            if "Read" in words or "Write" in words:
                fields = dict(word.split("=", 1) for word in words if "=" in word)
                extents.append((int(fields["offset"], 0), int(fields["count"], 0)))
    return extents
