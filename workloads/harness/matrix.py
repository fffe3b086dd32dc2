"""The workloads, from cold, at equal memory: each room, disk and configuration in turn."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from . import MIB, say
from .calibration import Calibration, output_digest, reset
from .cgroup import Group
from .footprint import evict, warm
from .preload import KERNEL, new_cache
from .process import run_together
from .results import Case, Run, Session, alternate
from .site import Site
from .workload import Workload

RAW, THROTTLED = "raw", "throttled"

_SMALLEST_CACHE = MIB // 2


@dataclass(frozen=True)
class Plan:
    rooms: list[int]
    disks: list[str]
    configurations: list[str]
    rounds: int
    margin: int | None = None
    warm_programs: bool = False

    def cases(self, name: str, parent: Group) -> list[Case]:
        rooms: list[int | None] = [*self.rooms] if parent.memory else [None]
        disks = self.disks if parent.io else [RAW]
        return [Case(name, room, disk) for room, disk in itertools.product(rooms, disks)]

    def budget(self, known: Calibration, room: int | None) -> tuple[int | None, int]:
        """The cgroup's limit and PCC_SIZE."""
        if room is None:
            return None, max(_SMALLEST_CACHE, 2 * known.distinct_bytes)
        share = known.distinct_bytes * room // 100
        limit = known.unreclaimable_bytes + (0 if self.warm_programs else known.text_bytes) + share
        # What the library keeps free of a limit: a larger cache would only have to shrink.
        margin = self.margin or min(max(2 * MIB, limit // 16), 512 * MIB)
        return limit, max(_SMALLEST_CACHE, share - margin)


def say_what_is_missing(parent: Group) -> None:
    if parent.memory is None:
        say("note: cannot set a memory limit (no cgroup is ours): everything will fit in memory")
    if parent.disk is None:
        say("note: cannot find the data's disk: no throttle, and no count of disk reads")
    elif parent.io is None:
        say("note: cannot throttle the disk (no I/O controller); its counts are the machine's")


@dataclass(frozen=True)
class Matrix:
    site: Site
    parent: Group
    session: Session
    plan: Plan

    def measure(self, workloads: list[tuple[Workload, Calibration]]) -> Iterator[Run]:
        """Round by round, so that an interrupted benchmark has something of everything."""
        for number in range(self.plan.rounds):
            for workload, known in workloads:
                for case in self.plan.cases(workload.name, self.parent):
                    for configuration in alternate(self.plan.configurations, number):
                        yield self._run(workload, known, case, configuration, number)

    def _run(
        self, workload: Workload, known: Calibration, case: Case, configuration: str, number: int
    ) -> Run:
        site = self.site
        limit, size = self.plan.budget(known, case.room)
        reset(site, workload)
        (warm if self.plan.warm_programs else evict)(
            [*known.programs, *site.stage.glob("libpcc*.so")]
        )
        evict(known.files)
        with (
            self.parent.child(limit, case.disk == THROTTLED) as group,
            new_cache(site, configuration, size) as cache,
        ):
            commands = [part.command(site, "run", cache.environment) for part in workload.members()]
            before = group.disk_reads()
            finished = run_together(commands, site.user, group)
            after = group.disk_reads()
            failure = "killed for lack of memory" if group.oom_kills() else finished.failure
            report, segment_bytes = cache.take_report(), cache.allocated_bytes()
        if not failure and output_digest(site, workload, finished) != known.output:
            failure = "its output differs from a plain run's"
        if finished.stderr:
            say(finished.stderr[-1000:].rstrip())
        figures = {
            "wall_seconds": finished.wall_seconds,
            "cpu_seconds": finished.cpu_seconds,
            "disk_bytes": after.bytes - before.bytes,
            "disk_requests": after.requests - before.requests,
            "distinct_bytes": known.distinct_bytes,
            "limit_bytes": limit or 0,
            "planned_size_bytes": size,
            "segment_bytes": segment_bytes,
        }
        # Mapped files are not read by any call.
        unserved = report.shortfall("bytes", known.distinct_bytes / 2) and report.shortfall(
            "job_disk_bytes", known.distinct_bytes / 2
        )
        return Run(
            self.session,
            case,
            configuration,
            number,
            figures,
            dict(report.counters),
            dict(report.bypassed),
            failure,
            doubt=None if configuration == KERNEL else unserved,
        )
