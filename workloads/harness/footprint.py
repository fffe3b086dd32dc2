"""Which bytes a workload reads and which programs it runs, from a trace of its system calls."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from pathlib import Path

PAGE = 4096

# One file per process, descriptors with their paths, every string in hexadecimal, no data.
STRACE = [
    *("strace", "-ff", "--seccomp-bpf", "-qq", "-y", "-xx", "-s0", "-e", "signal=none"),
    *("-e", "trace=execve,openat,lseek,read,pread64,mmap", "-e", "status=successful"),
]

_NAME = r"((?:\\x[0-9a-f]{2})+)"
_OPEN = re.compile(rf"openat\(.* = (\d+)<{_NAME}>")
_SEEK = re.compile(rf"lseek\((\d+)<{_NAME}>.* = (\d+)$")
_READ = re.compile(rf"read\((\d+)<{_NAME}>.* = (\d+)$")
_PREAD = re.compile(rf"pread64\(\d+<{_NAME}>.*, (\d+)\) += (\d+)$")
_MAP = re.compile(rf"mmap\(.*<{_NAME}>")
_PROGRAM = re.compile(rf'execve\("{_NAME}"|mmap\(.*PROT_EXEC.*<{_NAME}>')


@dataclass
class Footprint:
    pages: dict[Path, set[int]] = field(default_factory=lambda: defaultdict(set))
    programs: set[Path] = field(default_factory=set)

    def add_process(self, trace: Iterable[str]) -> None:
        offsets: dict[tuple[str, str], int] = defaultdict(int)
        for line in trace:
            if call := _PREAD.match(line):
                self._add_read(call[1], int(call[2]), int(call[3]))
            elif call := _READ.match(line):
                self._add_read(call[2], offsets[call[1], call[2]], int(call[3]))
                offsets[call[1], call[2]] += int(call[3])
            elif call := _SEEK.match(line):
                offsets[call[1], call[2]] = int(call[3])
            elif call := _OPEN.match(line):
                offsets[call[1], call[2]] = 0
            elif call := _PROGRAM.match(line):
                self.programs.add(_path(call[1] or call[2]))
            elif call := _MAP.match(line):
                # Which of its pages are used only `mapped_bytes` can tell.
                self.pages.setdefault(_path(call[1]), set())

    def _add_read(self, name: str, offset: int, length: int) -> None:
        if length:
            self.pages[_path(name)].update(range(offset // PAGE, (offset + length - 1) // PAGE + 1))


def _path(hexadecimal: str) -> Path:
    return Path(os.fsdecode(bytes.fromhex(hexadecimal.replace("\\x", ""))))


def mapped_bytes(smaps: Iterable[str], files: Container[str]) -> Counter[str]:
    """How much of each of the files is in page tables, by the lines of some processes' smaps."""
    found: Counter[str] = Counter()
    file = ""
    for line in smaps:
        words = line.rstrip("\n").split(maxsplit=5)
        if not words[0].endswith(":"):
            file = "".join(words[5:])
        elif words[0] == "Pss:" and file in files:
            found[file] += int(words[1]) * 1024
    return found


def evict(files: Iterable[str | Path]) -> None:
    """Drops these files, and nothing else, from the kernel's page cache."""
    for file in files:
        try:
            descriptor = os.open(file, os.O_RDONLY)
        except FileNotFoundError:
            continue  # A server's own files come and go.
        try:
            os.fdatasync(descriptor)
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        finally:
            os.close(descriptor)


def warm(files: Iterable[str | Path]) -> None:
    """Brings these files into the page cache, at the expense of the driver's own cgroup."""
    for file in files:
        with open(file, "rb", buffering=0) as contents:
            while contents.read(1 << 20):
                pass
