"""Result files, with a line of JSON for each run, and the ratios that are drawn from them."""

import json
import os
import platform
import statistics
from collections import defaultdict
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from . import BenchError
from .cgroup import whole_disk
from .preload import KERNEL

FORMAT = 1


class Case(NamedTuple):
    """What runs must have in common to be compared. A micro-benchmark has only a name."""

    name: str
    room: int | None = None  # per cent of the data; None without a limit
    disk: str | None = None


@dataclass(frozen=True)
class Session:
    started: str
    machine: str
    library: str
    method: str  # the options that change a run's figures

    @staticmethod
    def now(data: Path, library: str, method: str) -> "Session":
        machine = f"{os.cpu_count()} cores, Linux {platform.release().partition('-')[0]}"
        if disk := whole_disk(data):
            read_ahead = Path(f"/sys/dev/block/{disk}/queue/read_ahead_kb").read_text().strip()
            machine += f", disk read-ahead {read_ahead}K"
        return Session(datetime.now(UTC).isoformat(), machine, library, method)


@dataclass(frozen=True)
class Run:
    session: Session
    case: Case
    configuration: str
    round: int
    figures: dict[str, float]
    report: dict[str, int] = field(default_factory=dict)
    bypassed: dict[str, int] = field(default_factory=dict)
    failure: str | None = None  # the figures mean nothing
    doubt: str | None = None  # the figures are real, but may not be the cache's


def append(file: Path, run: Run) -> None:
    with file.open("a") as results:
        record = {"format": FORMAT, **asdict(run), "case": run.case._asdict()}
        results.write(json.dumps(record) + "\n")


def load(file: Path) -> list[Run]:
    runs = []
    for number, line in enumerate(file.read_bytes().splitlines(), 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
            if (version := record.pop("format")) != FORMAT:
                raise ValueError(f"format {version}, where {FORMAT} is known")
            record |= {"session": Session(**record["session"]), "case": Case(**record["case"])}
            runs.append(Run(**record))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise BenchError(f"{file}:{number}: not a result of bench.sh: {error}") from None
    return runs


class Spread(NamedTuple):
    median: float
    low: float
    high: float

    @staticmethod
    def of(values: list[float]) -> "Spread | None":
        return Spread(statistics.median(values), min(values), max(values)) if values else None


@dataclass
class Cell:
    """One configuration's runs of one case, each with the kernel's run of the same round."""

    pairs: list[tuple[Run, Run | None]] = field(default_factory=list)

    def runs(self) -> list[Run]:
        return [run for run, _ in self.pairs if not run.failure]

    def value(self, figure: str) -> Spread | None:
        return Spread.of([run.figures[figure] for run in self.runs() if figure in run.figures])

    def ratio(self, figure: str) -> Spread | None:
        return Spread.of(
            [
                run.figures[figure] / kernel.figures[figure]
                for run, kernel in self.pairs
                if kernel and not kernel.failure and not run.failure and kernel.figures.get(figure)
            ]
        )

    def hit_ratio(self) -> float | None:
        hits, misses = (sum(r.report.get(k, 0) for r in self.runs()) for k in ("hits", "misses"))
        return hits / (hits + misses) if hits + misses else None

    def has_failed(self) -> bool:
        return any(run.failure for run, _ in self.pairs)

    def troubles(self) -> list[str]:
        return [trouble for run, _ in self.pairs if (trouble := run.failure or run.doubt)]


Cells = dict[Case, dict[str, Cell]]


def merge(runs: list[Run]) -> Cells:
    """Pools the runs of a cell that share its newest run's library, method and machine."""
    runs = sorted(runs, key=lambda run: run.session.started)
    kernel = {(r.session, r.case, r.round): r for r in runs if r.configuration == KERNEL}
    newest = {(run.case, run.configuration): run.session for run in runs}
    cells: Cells = defaultdict(lambda: defaultdict(Cell))
    for run in runs:
        this, last = run.session, newest[run.case, run.configuration]
        if (this.library, this.method, this.machine) == (last.library, last.method, last.machine):
            peer = kernel.get((this, run.case, run.round))
            cells[run.case][run.configuration].pairs.append((run, peer))
    return {case: dict(row) for case, row in cells.items()}


def alternate(configurations: list[str], round_number: int) -> list[str]:
    """Forwards, then backwards, so that a drift of the machine favours nobody."""
    return configurations[::-1] if round_number % 2 else configurations
