"""Builds the C programs of workloads/micro/, makes their files, and runs them once."""

import json
import random
import shutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from . import GIB, KIB, MIB, say
from .calibration import output_digest, reset
from .footprint import evict, warm
from .preload import KERNEL, Cache, Report, new_cache
from .process import Command, run_together
from .site import Site
from .workload import Workload

_SMALL_FILE_BYTES = 200
_ISLAND_EVERY = 64 * MIB


@dataclass(frozen=True)
class Sample:
    value: float
    output: str  # the same with and without pcc
    report: Report
    doubt: str | None = None


@dataclass(frozen=True)
class Trial:
    """One configuration on one site: what a row of the micro-benchmark measures."""

    site: Site
    configuration: str

    @property
    def folder(self) -> Path:
        return self.site.user.make_folder(self.site.data / "micro")

    def probe(self, name: str, *arguments: object, cache: Cache | None = None) -> dict[str, float]:
        program = self.site.stage / name
        if not program.exists():
            source = self.site.scripts / "micro" / f"{name}.c"
            build = ["cc", "-O2", "-Wall", "-Wextra", "-pthread", "-o", str(program), str(source)]
            subprocess.run([*build, "-ldl"], check=True)
        environment = self.site.environment() | (cache.environment if cache else {})
        command = Command([str(program), *map(str, arguments)], self.folder, environment)
        finished = run_together([command], self.site.user).succeeded()
        if finished.stderr:
            say(finished.stderr.rstrip())
        result: dict[str, float] = json.loads(finished.outputs[0])
        return result

    def made(self, name: str, make: Callable[[Path], object]) -> Path:
        """Makes a file or folder once; it has its name only when it is whole and on disk."""
        path = self.folder / name
        if not path.exists():
            say(f"preparing {path}")
            partial = path.with_suffix(".partial")
            make(partial)
            shutil.chown(partial, self.site.user.uid, self.site.user.gid)
            partial.rename(path)
            subprocess.run(["sync", "--file-system", path], check=True)
        return path

    def sample(self, value: float, output: object, report: Report, doubt: str | None) -> Sample:
        return Sample(value, str(output), report, None if self.configuration == KERNEL else doubt)


def _overflow(cache: Cache, size: int | None) -> str | None:
    used = cache.allocated_bytes()
    return f"the segment takes {used} bytes of {size}" if size and used > size else None


@dataclass(frozen=True)
class Reads:
    """A run of reads.c, with a new cache."""

    file_bytes: int
    count: int
    warm: int
    size: int = 4 * KIB
    stride: int | None = None
    call: str = "pread"
    order: str = "ordered"
    workers: int = 1
    worker_kind: str = "processes"
    sparse: bool = False
    is_resident: bool = False
    cache_bytes: int | None = None
    expect: str = "hit_bytes"  # the report's counter that must cover the timed reads
    figure: str = "ns"

    def _write(self, path: Path) -> None:
        contents = random.Random(self.file_bytes)
        with path.open("wb") as file:
            for offset in range(0, self.file_bytes, _ISLAND_EVERY if self.sparse else MIB):
                file.seek(offset)
                file.write(contents.randbytes(4 * KIB if self.sparse else MIB))
            file.truncate(self.file_bytes)

    def __call__(self, trial: Trial) -> Sample:
        kind = "sparse" if self.sparse else "dense"
        file = trial.made(f"{kind}-{self.file_bytes // MIB}M", self._write)
        (warm if self.is_resident else evict)([file])
        with new_cache(trial.site, trial.configuration, self.cache_bytes) as cache:
            result = trial.probe(
                *("reads", file, self.call, self.order, self.size, self.stride or self.size),
                *(self.warm, self.count, self.worker_kind, self.workers),
                cache=cache,
            )
            report, overflow = cache.take_report(), _overflow(cache, self.cache_bytes)
        evict([file])
        # The report covers the warming too: all but its first pass can hit as well.
        first_pass = self.file_bytes // (self.stride or self.size)
        reads = self.count + (max(0, self.warm - first_pass) if self.expect == "hit_bytes" else 0)
        doubt = report.shortfall(self.expect, 0.95 * self.workers * reads * self.size)
        return trial.sample(result[self.figure], result["checksum"], report, doubt or overflow)


@dataclass(frozen=True)
class Quotient:
    """One probe's figure over another's."""

    dividend: Reads
    divisor: Reads

    def __call__(self, trial: Trial) -> Sample:
        above, below = self.dividend(trial), self.divisor(trial)
        return replace(
            above,
            value=above.value / below.value,
            output=f"{above.output} {below.output}",
            doubt=above.doubt or below.doubt,
        )


def starts(trial: Trial) -> Sample:
    with new_cache(trial.site, trial.configuration, None) as cache:
        result = trial.probe("starts", "/bin/true", 1000, cache=cache)
        report = cache.take_report()
    doubt = "a process reported reads" if report.counters["reads"] else None
    return trial.sample(result["ns"], "", report, doubt)


def _files(trial: Trial, count: int, cache_bytes: int | None, expect: str) -> Sample:
    """From the page cache: cold reads would time only the disk."""

    def make(path: Path) -> None:
        trial.probe("files", "make", trial.site.user.make_folder(path), count, _SMALL_FILE_BYTES)

    arguments = ("files", "read", trial.made(f"files-{count}", make), count, _SMALL_FILE_BYTES)
    trial.probe(*arguments)
    with new_cache(trial.site, trial.configuration, cache_bytes) as cache:
        result = trial.probe(*arguments, cache=cache)
        report, overflow = cache.take_report(), _overflow(cache, cache_bytes)
    doubt = report.shortfall(expect, 0.95 * count * _SMALL_FILE_BYTES)
    return trial.sample(result["ns"], result["checksum"], report, doubt or overflow)


def small_files(trial: Trial) -> Sample:
    return _files(trial, max(1, round(1_000_000 * trial.site.scale)), 64 * MIB, "bytes")


def resident_files(trial: Trial) -> Sample:
    return _files(trial, 50_000, None, "bytes")


def warm_build(trial: Trial) -> Sample:
    """The gcc workload's second build, with no limit and no size."""
    site, gcc = trial.site, Workload.named("gcc")
    gcc.prepare(site)
    with new_cache(site, trial.configuration, None) as cache:
        for _ in ("warming", "timed"):
            reset(site, gcc)
            command = gcc.command(site, "run", cache.environment)
            finished = run_together([command], site.user).succeeded()
            report = cache.take_report()
    doubt = report.shortfall("bytes", MIB)
    output = output_digest(site, gcc, finished)
    return trial.sample(finished.wall_seconds * 1e9, output, report, doubt)


def misses_with_full_cache(cache_bytes: int) -> Reads:
    """Holes cost no disk time, and user time leaves out the kernel's part of a miss."""
    return Reads(
        100 * GIB,
        count=200_000,
        warm=cache_bytes // (4 * KIB),
        order="random",
        sparse=True,
        cache_bytes=cache_bytes,
        expect="served",
        figure="user_ns",
    )
