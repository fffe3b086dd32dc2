"""Prepares, measures and reports. Exits 1 if a run failed or the cache did not serve it."""

import argparse
import signal
import subprocess
import sys
import time
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

from . import MIB, BenchError, cgroup, matrix, micro, options, plot, results, say, table
from .calibration import calibrate
from .preload import KERNEL
from .results import Run, Session
from .site import Site, data_folder, open_site
from .workload import Workload


def _measure_workloads(site: Site, session: Session, asked: argparse.Namespace) -> Iterator[Run]:
    workloads = [Workload.named(name) for name in asked.workloads]
    for workload in workloads:
        workload.prepare(site)
    with cgroup.own_group(site.data) as parent:
        matrix.say_what_is_missing(parent)
        known = [(w, calibrate(site, w, parent, asked.recalibrate)) for w in workloads]
        for workload, calibration in known:
            say(f"{workload.name}: {calibration}")
        if asked.prepare:
            print(*(workload.folder(site) for workload in workloads), sep="\n")
        else:
            margin = asked.margin and asked.margin * MIB
            plan = matrix.Plan(
                asked.rooms, asked.disks, asked.configs, asked.runs, margin, asked.warm_programs
            )
            yield from matrix.Matrix(site, parent, session, plan).measure(known)


def _measure(asked: argparse.Namespace) -> Generator[Run, None, None]:
    if not asked.micro:
        cgroup.restart_in_scope_if_needed()
    with open_site(asked.scale) as site:
        preloads = asked.configs != [KERNEL] and not asked.prepare
        library = site.stage_library(asked.library, site.library) if preloads else "none"
        if asked.against:
            library += f" against {site.stage_library(asked.against, site.other_library)}"
        session = Session.now(site.data, library, options.method(asked))
        if asked.micro:
            yield from micro.measure(site, session, asked.micro, asked.configs, asked.runs)
        else:
            yield from _measure_workloads(site, session, asked)


def _record(asked: argparse.Namespace, output: Path) -> tuple[list[Run], bool]:
    """The runs, and whether they were interrupted."""
    runs = []
    output.parent.mkdir(parents=True, exist_ok=True)
    try:
        with closing(_measure(asked)) as measured:
            for run in measured:
                results.append(output, run)
                runs.append(run)
                say(table.progress(run))
    except KeyboardInterrupt:
        say("interrupted")
        return runs, True
    return runs, False


def main() -> int:
    asked = options.parse()
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    picture, interrupted = asked.plot, False
    if asked.report:
        runs = [run for file in asked.report for run in results.load(file)]
        runs = [run for run in runs if not run.case.disk or run.case.name in asked.workloads]
        if not runs:
            raise BenchError("these files hold no results")
    else:
        output = asked.output or data_folder() / "results" / time.strftime("%Y%m%d-%H%M%S.jsonl")
        runs, interrupted = _record(asked, output)
        if not runs:
            return 130 if interrupted else 0
        say(f"results: {output}")
        if any(run.case.disk and run.configuration != KERNEL for run in runs) and not interrupted:
            picture = picture or output.with_suffix(".svg")
    cells = results.merge(runs)
    print(table.render(cells), end="", flush=True)
    if picture and not asked.no_plot:
        plot.draw(cells, picture)
        say(f"plot: {picture}")
    troubled = any(cell.troubles() for row in cells.values() for cell in row.values())
    return 130 if interrupted else int(troubled)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (BenchError, OSError, subprocess.SubprocessError) as error:
        say(f"bench.sh: {error}")
        sys.exit(2)
