"""What a workload reads, holds and prints without pcc: measured once, and kept with its data."""

import hashlib
import json
from collections import Counter
from dataclasses import asdict, dataclass, replace

from . import MIB, BenchError, say
from .cgroup import Group
from .footprint import PAGE, STRACE, Footprint, evict, mapped_bytes
from .process import Finished, run_together
from .site import Site, install_debian
from .workload import Workload


@dataclass(frozen=True)
class Calibration:
    fingerprint: str
    files: list[str]
    programs: list[str]
    distinct_bytes: int
    output: str
    # The peaks; 0 until they have been measured in a memory cgroup.
    unreclaimable_bytes: int = 0
    text_bytes: int = 0

    def __str__(self) -> str:
        reads = f"reads {self.distinct_bytes / MIB:.1f} MiB"
        peak, text = self.unreclaimable_bytes / MIB, self.text_bytes / MIB
        return f"{reads}; own peak {peak:.1f} MiB and {text:.1f} MiB of text" if peak else reads


def reset(site: Site, workload: Workload) -> None:
    for member in workload.members():
        member.optional_step(site, "reset")


def output_digest(site: Site, workload: Workload, finished: Finished) -> str:
    """One word for each member: of what it printed, and of what its check prints."""
    return " ".join(
        hashlib.sha256(output + member.optional_step(site, "check")).hexdigest()[:16]
        for member, output in zip(workload.members(), finished.outputs, strict=True)
    )


def calibrate(site: Site, workload: Workload, parent: Group, again: bool = False) -> Calibration:
    kept = workload.folder(site) / "calibration.json"
    fingerprint = workload.fingerprint(site, "*.s[hq]*")
    known = Calibration(**json.loads(kept.read_text())) if kept.exists() and not again else None
    if known is None or known.fingerprint != fingerprint:
        if workload.parts:
            known = _sum([calibrate(site, part, parent) for part in workload.members()])
        else:
            known = _trace(site, workload)
        known = replace(known, fingerprint=fingerprint)
    if not known.unreclaimable_bytes and parent.memory:
        known = _with_peaks(site, workload, known, parent)
    kept.write_text(json.dumps(asdict(known)))
    return known


def _sum(parts: list[Calibration]) -> Calibration:
    return Calibration(
        fingerprint="",
        files=sorted({file for part in parts for file in part.files}),
        programs=sorted({program for part in parts for program in part.programs}),
        distinct_bytes=sum(part.distinct_bytes for part in parts),
        output=" ".join(part.output for part in parts),
    )


def _trace(site: Site, workload: Workload) -> Calibration:
    say(f"tracing {workload.name}")
    install_debian(["strace"])
    command, footprint = workload.command(site, "run"), Footprint()
    if (site.scripts / workload.name / "reset.sh").exists():
        # The first build also makes things that later ones keep.
        run_together([command], site.user).succeeded()
    reset(site, workload)
    with site.user.temporary_folder(site.stage) as traces:
        traced = replace(command, argv=[*STRACE, "-o", str(traces / "trace"), *command.argv])
        finished = run_together([traced], site.user).succeeded()
        for trace in traces.iterdir():
            with trace.open() as lines:
                footprint.add_process(lines)
    output = output_digest(site, workload, finished)
    # What a reset removes was the workload's output, not its data.
    reset(site, workload)
    lasting = {
        path
        for path in footprint.pages.keys() | footprint.programs
        if path.is_absolute() and path.is_file() and not path.is_relative_to(site.stage)
    }
    data = {path for path in lasting if path.is_relative_to(site.data)}
    return Calibration(
        fingerprint="",
        files=sorted(map(str, data - footprint.programs)),
        programs=sorted(map(str, lasting & footprint.programs)),
        distinct_bytes=PAGE * sum(len(footprint.pages[path]) for path in data),
        output=output,
    )


def _with_peaks(site: Site, workload: Workload, known: Calibration, parent: Group) -> Calibration:
    """Programs start cold too: a cgroup is charged only for the pages that it brings in."""
    say(f"measuring the memory of {workload.name}")
    reset(site, workload)
    evict(known.files + known.programs)
    samples: list[tuple[int, int]] = []
    commands = [member.command(site, "run") for member in workload.members()]
    files = set(known.files)
    most_mapped: Counter[str] = Counter()

    def sample() -> None:
        nonlocal most_mapped
        unreclaimable, mapped = group.own_memory()
        # Mapped data is no text, and is counted a little longer than its process shows it.
        most_mapped |= mapped_bytes(group.smaps(), files)
        samples.append((unreclaimable, max(0, mapped - most_mapped.total())))

    with parent.child() as group:
        finished = run_together(commands, site.user, group, sample=sample)
    if output_digest(site, workload, finished.succeeded()) != known.output:
        raise BenchError(f"{workload.name} prints something else each time, even without pcc")
    unreclaimable, text = map(max, zip(*samples, strict=True))
    # A mix has its parts' mapped bytes already.
    distinct = known.distinct_bytes + (0 if workload.parts else most_mapped.total())
    return replace(
        known, unreclaimable_bytes=unreclaimable, text_bytes=text, distinct_bytes=distinct
    )
