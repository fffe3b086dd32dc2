"""A configuration to measure, a new cache for it, and what that cache's reports say."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from . import KIB
from .site import Site

KERNEL = "kernel"
DEFAULT = "default"
SEGMENT = "segment"
# After a configuration's name: with the library of --against.
OTHER = "@other"
POLICIES = ("pcc", "ubm", "dear", "hybrid", "gain", "lru")

_SEGMENTS = Path("/dev/shm")
_REPORT = "report.json"
_COUNTERS = (
    *("reads", "bytes", "hits", "misses", "hit_bytes", "disk_bytes", "kernel_bytes"),
    *("job_disk_bytes", "saved_bytes", "dropped_bytes", "prefetched_bytes", "mapped_bytes"),
)


def check_configuration(name: str) -> str:
    """A name is a base and any number of settings: `pcc:coherence=open:block_size=16K`."""
    bases = (KERNEL, DEFAULT, SEGMENT, *POLICIES)
    if not re.fullmatch(rf"{KERNEL}|({'|'.join(bases[1:])})(:[a-z_]+=[\w.%]+)*", name):
        raise ValueError(f"{name!r} is not one of {', '.join(bases)}, with any :setting=value")
    return name


def settings(configuration: str, size: int | None) -> dict[str, str]:
    base, *overrides = configuration.replace(OTHER, "").split(":")
    chosen: dict[str, str] = {}
    if base != DEFAULT:
        chosen |= {"PCC_SPILL": "off"} if base == SEGMENT else {"PCC_POLICY": base}
        if size is not None:
            chosen["PCC_SIZE"] = f"{size // KIB}K"
    for name, value in (override.split("=") for override in overrides):
        chosen[f"PCC_{name.upper()}"] = value
    return chosen


@dataclass(frozen=True)
class Report:
    """The counters of every process of a run, summed."""

    counters: Counter[str] = field(default_factory=Counter)
    bypassed: Counter[str] = field(default_factory=Counter)

    def served_bytes(self) -> int:
        return sum(self.counters[name] for name in ("hit_bytes", "disk_bytes", "kernel_bytes"))

    def shortfall(self, counter: str, expected: float) -> str | None:
        """Says so if pcc did less than a run needs for its time to be the cache's."""
        actual = self.served_bytes() if counter == "served" else self.counters[counter]
        if actual >= expected:
            return None
        reasons = ", ".join(f"{why} {count}" for why, count in self.bypassed.most_common(3))
        return f"{counter} is {actual}, under {expected:.0f} (bypassed: {reasons or 'nothing'})"


@dataclass(frozen=True)
class Cache:
    folder: Path
    environment: dict[str, str]

    def take_report(self) -> Report:
        """What has been reported since the last call."""
        report, file = Report(), self.folder / _REPORT
        if file.exists():
            for process in map(json.loads, file.read_bytes().splitlines()):
                report.counters.update({name: process.get(name) or 0 for name in _COUNTERS})
                report.bypassed.update(process["bypassed"])
            file.unlink()
        return report

    def allocated_bytes(self) -> int:
        files = (file for file in self.folder.rglob("*") if file.name != _REPORT)
        return sum(file.stat().st_blocks * 512 for file in files)


@contextmanager
def new_cache(site: Site, configuration: str, size: int | None) -> Iterator[Cache]:
    """Only the folder: the run's first process makes the segment, inside the run's cgroup."""
    with site.user.temporary_folder(_SEGMENTS) as folder:
        environment = {
            "LD_PRELOAD": str(site.other_library if OTHER in configuration else site.library),
            "PCC_DIR": str(folder),
            "PCC_REPORT": str(folder / _REPORT),
            "PCC_REPORT_FORMAT": "json",
            **settings(configuration, size),
        }
        yield Cache(folder, {} if configuration == KERNEL else environment)
