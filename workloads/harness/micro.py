"""The micro-benchmarks: each row, and their alternating runs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from . import GIB, KIB, MIB, BenchError
from .preload import KERNEL, Report
from .probes import (
    Quotient,
    Reads,
    Sample,
    Trial,
    misses_with_full_cache,
    resident_files,
    small_files,
    starts,
    warm_build,
)
from .results import Case, Run, Session, alternate
from .site import Site


@dataclass(frozen=True)
class Row:
    about: str
    measure: Callable[[Trial], Sample]
    settings: str = ""
    has_peer: bool = True

    @property
    def is_quotient(self) -> bool:
        """Then pcc's own figure is shown, and not its ratio to the kernel's."""
        return isinstance(self.measure, Quotient)


_OPEN = ":coherence=open"
_RESIDENT = Reads(MIB, count=500_000, warm=50_000, is_resident=True, expect="bytes")
_HOT = Reads(MIB, count=500_000, warm=50_000, cache_bytes=64 * MIB)
_HOT_READ = replace(_HOT, call="read")
_LARGE = Reads(256 * MIB, count=20_000, warm=2 * 4096, size=64 * KIB, cache_bytes=512 * MIB)
# Twelve times as many reads as blocks leave about one block in 160,000 cold.
_RANDOM = replace(_LARGE, size=4 * KIB, order="random", count=400_000, warm=12 * 65_536)
_SPARSE = Reads(
    100 * GIB, 100 * 1024, warm=0, stride=MIB, sparse=True, cache_bytes=64 * MIB, expect="served"
)


def _scan(size: int) -> Reads:
    return Reads(GIB, GIB // size, warm=0, size=size, call="read", expect="bytes")


def _two_against_one(kind: str) -> Row:
    one = replace(_HOT, worker_kind=kind)
    about = f"hits a second of two {kind} over one"
    return Row(about, Quotient(one, replace(one, workers=2)))


ROWS = {
    "gcc-warm": Row("gcc build when everything fits and is warm", warm_build),
    "scan-4k": Row("cold scan of 1 GiB, per 4K read", _scan(4 * KIB)),
    "scan-128k": Row("cold scan of 1 GiB, per 128K read", _scan(128 * KIB)),
    "pread-resident": Row("4K `pread` of a file that the kernel holds", _RESIDENT),
    "read-resident": Row("4K `read` of the same", replace(_RESIDENT, call="read")),
    "open-resident": Row("open, read and close of a small file that it holds", resident_files),
    "pread": Row("4K `pread` hit in 1 MiB, `strict`", _HOT),
    "read": Row("4K `read` hit in 1 MiB, `strict`", _HOT_READ),
    "pread-open": Row("4K `pread` hit in 1 MiB, `open`", _HOT, _OPEN),
    "read-open": Row("4K `read` hit in 1 MiB, `open`", _HOT_READ, _OPEN),
    "random": Row("4K `pread` hit at random in 256 MiB, `strict`", _RANDOM),
    "random-open": Row("4K `pread` hit at random in 256 MiB, `open`", _RANDOM, _OPEN),
    "64k": Row("64K hit, in order through 256 MiB", _LARGE),
    "start": Row("start and exit of a process that reads nothing", starts),
    "processes": _two_against_one("processes"),
    "threads": _two_against_one("threads"),
    "miss-cost": Row(
        "user time per miss in a full 2.5 GiB cache over a 256 MiB one",
        Quotient(misses_with_full_cache(2560 * MIB), misses_with_full_cache(256 * MIB)),
        # A cache that large would leave its misses to the page cache.
        settings=":spill=off",
        has_peer=False,
    ),
    "small-files": Row("a million small files within `PCC_SIZE=64M`, per file", small_files),
    "sparse": Row("a 100 GiB sparse file within `PCC_SIZE=64M`, per read", _SPARSE),
}


def measure(
    site: Site, session: Session, names: list[str], configurations: list[str], rounds: int
) -> Iterator[Run]:
    for name in names:
        row = ROWS[name]
        chosen = [c for c in configurations if row.has_peer or c != KERNEL]
        first_output = None
        for number in range(rounds):
            for configuration in alternate(chosen, number):
                settings = "" if configuration == KERNEL else row.settings
                try:
                    sample, failure = row.measure(Trial(site, configuration + settings)), None
                except BenchError as error:
                    sample, failure = Sample(0, "", Report()), str(error)
                else:
                    first_output = first_output or sample.output
                    if sample.output != first_output:
                        failure = "it read other bytes than the first run did"
                yield Run(
                    session,
                    Case(name),
                    configuration,
                    number,
                    {"quotient" if row.is_quotient else "ns": sample.value},
                    dict(sample.report.counters),
                    dict(sample.report.bypassed),
                    failure,
                    sample.doubt,
                )
