"""Results as Markdown, with a summary first."""

import itertools
import statistics
from collections.abc import Iterable

from . import MIB
from .matrix import RAW, THROTTLED
from .micro import ROWS
from .preload import DEFAULT, KERNEL, SEGMENT
from .results import Case, Cell, Cells, Run, Spread

HEADLINE_WORKLOADS = ("cscope", "glimpse", "grep", "sqlite", "postgres")
TIGHT_ROOMS = (50, 75)

_TITLES = {DEFAULT: "nothing set", SEGMENT: "segment alone"}
_NOTHING = "–"

# A figure's heading, and how the kernel's own value is shown.
_FIGURES = {
    "wall_seconds": ("wall time", 1, "{:.2f} s"),
    "cpu_seconds": ("CPU time", 1, "{:.2f} s"),
    "disk_bytes": ("disk bytes", MIB, "{:,.0f} MiB"),
    "disk_requests": ("disk requests", 1, "{:,.0f}"),
}


def render(cells: Cells) -> str:
    workloads = workload_cells(cells)
    sections = [_provenance(cells)]
    if any(case.room for case in workloads) and compared(workloads):
        sections.append(_summary(workloads))
    if workloads:
        sections.append(_details(workloads))
    if len(workloads) < len(cells):
        sections.append(_micro(cells))
    return "\n\n".join(filter(None, [*sections, _troubles(cells)])) + "\n"


def workload_cells(cells: Cells) -> Cells:
    cases = [case for case in cells if case.disk]
    cases.sort(key=lambda c: (c.name not in HEADLINE_WORKLOADS, c.name, c.room or 0, c.disk))
    return {case: cells[case] for case in cases}


def compared(cells: Cells) -> list[str]:
    return list(dict.fromkeys(name for row in cells.values() for name in row if name != KERNEL))


def progress(run: Run) -> str:
    """One line about a run that has just ended."""
    if run.case.disk:
        shown = [_absolute(figure, run.figures[figure]) for figure in _FIGURES]
    else:
        shown = [_micro_value(figure, value) for figure, value in run.figures.items()]
    if run.report:
        shown.append(f"hits {_percent(Cell([(run, None)]).hit_ratio())}")
    trouble = run.failure or run.doubt
    line = f"{_describe(run.case)}, {run.configuration}: {', '.join(shown)}"
    return f"{line}  !! {trouble}" if trouble else line


def _markdown(headings: list[str], rows: Iterable[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (headings, *rows)]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]])


def _describe(case: Case) -> str:
    return f"{case.name}, {_room(case)}, {case.disk}" if case.disk else case.name


def _room(case: Case) -> str:
    return f"{case.room}%" if case.room else "no limit"


def _percent(ratio: float | None) -> str:
    return _NOTHING if ratio is None else f"{ratio:.0%}"


def _spread(spread: Spread | None) -> str:
    if spread is None:
        return _NOTHING
    if f"{spread.low:.2f}" == f"{spread.high:.2f}":
        return f"{spread.median:.2f}"
    return f"{spread.median:.2f} ({spread.low:.2f}–{spread.high:.2f})"


def _absolute(figure: str, value: float) -> str:
    _, unit, pattern = _FIGURES[figure]
    return pattern.format(value / unit)


def _micro_value(figure: str, value: float) -> str:
    if figure != "ns":
        return f"{value:.2f}"
    units = ((1e9, "s"), (1e6, "ms"), (1e3, "µs"), (1, "ns"))
    size, unit = next((unit for unit in units if value >= unit[0]), units[-1])
    return f"{value / size:.3g} {unit}"


def _provenance(cells: Cells) -> str:
    everything = [cell for row in cells.values() for cell in row.values()]
    sessions = [run.session for cell in everything for run, _ in cell.pairs]
    counts = sorted({len(cell.pairs) for cell in everything})
    rounds = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else str(counts[0])

    def distinct(field: str) -> str:
        return " and ".join(dict.fromkeys(str(getattr(session, field)) for session in sessions))

    return (
        f"{distinct('machine')}; {distinct('method')}; library {distinct('library')}; "
        f"rounds: {rounds}.\nA ratio is to the kernel in the same round: median (least–greatest)."
    )


def _ratios(cells: Cells, configuration: str, figure: str) -> dict[Case, Spread]:
    return {
        case: ratio
        for case, row in cells.items()
        if configuration in row and (ratio := row[configuration].ratio(figure))
    }


def mean_ratio(cells: Cells, configuration: str, figure: str) -> tuple[Spread | None, int]:
    """The geometric mean, each workload weighing the same, and how many workloads it has."""

    def mean(spreads: list[Spread]) -> Spread:
        columns = zip(*spreads, strict=True)
        return Spread(*(statistics.geometric_mean(c) if all(c) else 0 for c in columns))

    ratios = _ratios(cells, configuration, figure)
    names = dict.fromkeys(case.name for case in ratios)
    means = [mean([r for case, r in ratios.items() if case.name == name]) for name in names]
    return (mean(means) if means else None), len(means)


def _mean_row(about: str, cells: Cells, figure: str, names: list[str]) -> list[str]:
    workloads = len({case.name for case in cells})
    row = [f"{about}, mean of {workloads}"]
    for name in names:
        mean, count = mean_ratio(cells, name, figure)
        row.append(_spread(mean) + (f", of {count} only" if mean and count < workloads else ""))
    return row


def _worst_row(cells: Cells, figure: str, names: list[str]) -> list[str]:
    row = [f"{_FIGURES[figure][0]}, worst of {len(cells)} cases"]
    for name in names:
        ratios = _ratios(cells, name, figure)
        failed = [case for case, row in cells.items() if name in row and row[name].has_failed()]
        if failed:
            row.append(f"failed: {_describe(failed[0])}")
        elif ratios:
            case = max(ratios, key=ratios.__getitem__)
            row.append(f"{_spread(ratios[case])}: {_describe(case)}")
        else:
            row.append(_NOTHING)
    return row


def _summary(cells: Cells) -> str:
    names, rows = compared(cells), []
    main = {case: row for case, row in cells.items() if case.name in HEADLINE_WORKLOADS}
    measures: list[tuple[str, str, tuple[str, ...]]] = [
        ("disk bytes", "disk_bytes", (THROTTLED, RAW))
    ]
    measures += [(f"wall time, {disk} disk", "wall_seconds", (disk,)) for disk in (THROTTLED, RAW)]
    for group in [main, cells] if len(main) < len(cells) else [main]:
        for (about, figure, disks), room in itertools.product(measures, TIGHT_ROOMS):
            chosen = {c: row for c, row in group.items() if c.room == room and c.disk in disks}
            if chosen:
                rows.append(_mean_row(f"{about}, room for {room}%", chosen, figure, names))
    rows += [_worst_row(cells, figure, names) for figure in ("wall_seconds", "disk_bytes")]
    note = f"Means are geometric: over {', '.join(HEADLINE_WORKLOADS)}, and then over all."
    return f"{_markdown(['what', *map(_title, names)], rows)}\n\n{note}"


def _title(configuration: str) -> str:
    return _TITLES.get(configuration, f"`{configuration}`")


def _details(cells: Cells) -> str:
    rows = []
    for case, row in cells.items():
        place = [case.name, _room(case), str(case.disk)]
        for name, cell in row.items():
            if name == KERNEL:
                values = {figure: cell.value(figure) for figure in _FIGURES}
                shown = [_absolute(f, v.median) if v else _NOTHING for f, v in values.items()]
            else:
                shown = [_spread(cell.ratio(figure)) for figure in _FIGURES]
            title = KERNEL if name == KERNEL else _title(name)
            rows.append([*place, title, *shown, _percent(cell.hit_ratio())])
            place = [""] * len(place)
    figures = [heading for heading, _, _ in _FIGURES.values()]
    return _markdown(["workload", "room", "disk", "cache", *figures, "segment hits"], rows)


def _micro(cells: Cells) -> str:
    rows = []
    for name, row in ROWS.items():
        measured = cells.get(Case(name), {})
        figure = "quotient" if row.is_quotient else "ns"
        peer = measured.get(KERNEL, Cell()).value(figure)
        for configuration in compared({Case(name): measured}) or ([KERNEL] if measured else []):
            cell = Cell() if configuration == KERNEL else measured[configuration]
            own = cell.value(figure)
            ratio = own if row.is_quotient else cell.ratio(figure)
            variant = "" if configuration in ("pcc", KERNEL) else f", {_title(configuration)}"
            values = [_micro_value(figure, v.median) if v else _NOTHING for v in (peer, own)]
            mark = ", **see below**" if cell.troubles() else ""
            rows.append([f"`{name}`", row.about + variant, *values, _spread(ratio) + mark])
    return _markdown(["row", "what", "kernel", "pcc", "ratio"], rows)


def _troubles(cells: Cells) -> str:
    return "\n".join(
        f"- {_describe(case)}, `{name}`, {len(troubles)} of {len(cell.pairs)} runs: "
        + troubles[0].splitlines()[0]
        for case, row in cells.items()
        for name, cell in row.items()
        if (troubles := cell.troubles())
    )
