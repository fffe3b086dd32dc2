"""Results as a plot: each workload's ratios to the kernel, with a row of panels for each room."""

import importlib.util
import sys
from pathlib import Path

from . import BenchError
from .matrix import RAW, THROTTLED
from .results import Case, Cells
from .site import install_python
from .table import compared, workload_cells

_PANELS = (
    ("disk_bytes", (THROTTLED, RAW), "Bytes read from disk"),
    ("wall_seconds", (THROTTLED,), "Wall time, throttled disk"),
    ("wall_seconds", (RAW,), "Wall time, raw disk"),
)
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#d55e00")


def draw(everything: Cells, file: Path) -> None:
    cells = workload_cells(everything)
    configurations = compared(cells)
    if not configurations:
        raise BenchError("nothing to plot: no workload ran with pcc")
    if importlib.util.find_spec("matplotlib") is None:
        sys.path.append(str(install_python("matplotlib")))
    from matplotlib import rcParams
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    # Text stays text, and the same results give the same file.
    rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "pcc", "font.size": 9})
    rooms = sorted({case.room for case in cells}, key=lambda room: room or 0)
    names = {room: list(dict.fromkeys(c.name for c in cells if c.room == room)) for room in rooms}
    panels = [panel for panel in _PANELS if any(case.disk in panel[1] for case in cells)]
    heights = [0.7 + len(names[room]) * (0.12 + 0.08 * len(configurations)) for room in rooms]
    figure = Figure(figsize=(10, 0.7 + sum(heights)), layout="constrained")
    grid = figure.subplots(
        len(rooms), len(panels), squeeze=False, sharey="row", height_ratios=heights
    )
    colours = {name: _COLOURS[i % len(_COLOURS)] for i, name in enumerate(configurations)}
    thickness = 0.8 / len(configurations)
    for room, row_of_axes in zip(rooms, grid, strict=True):
        for (measure, disks, title), axes in zip(panels, row_of_axes, strict=True):
            for y, name in enumerate(names[room]):
                rows = (cells[case] for disk in disks if (case := Case(name, room, disk)) in cells)
                for configuration, cell in next(rows, {}).items():
                    if configuration in colours and (ratio := cell.ratio(measure)):
                        axes.barh(
                            y - 0.4 + (configurations.index(configuration) + 0.5) * thickness,
                            ratio.median,
                            thickness,
                            xerr=[[ratio.median - ratio.low], [ratio.high - ratio.median]],
                            color=colours[configuration],
                            error_kw={"linewidth": 0.7},
                        )
            axes.axvline(1, color="black", linewidth=0.8)
            axes.set_title(f"{title}, {f'room for {room}%' if room else 'no limit'}", fontsize=9)
            axes.set_xlim(0, max(1.2, axes.get_xlim()[1]))
            axes.set_ylim(len(names[room]) - 0.5, -0.5)
            axes.set_yticks(range(len(names[room])), names[room])
            axes.spines[["top", "right"]].set_visible(False)
    handles = [Patch(color=colour, label=name) for name, colour in colours.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), frameon=False)
    figure.supxlabel("Ratio to the kernel's page cache at equal memory; shorter is better", size=9)
    figure.savefig(file, metadata={"Date": None} if file.suffix == ".svg" else None)
