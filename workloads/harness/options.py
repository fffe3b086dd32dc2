"""The command line of bench.sh."""

import argparse
import math
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TypeVar

from .matrix import RAW, THROTTLED
from .micro import ROWS
from .preload import DEFAULT, KERNEL, OTHER, SEGMENT, check_configuration
from .site import REPOSITORY
from .workload import runnable

T = TypeVar("T")

_FULL = {
    "rooms": [50, 75, 200],
    "disks": [THROTTLED, RAW],
    "configs": [DEFAULT, SEGMENT],
    "runs": 3,
}
_QUICK = {
    "workloads": ["cscope", "grep", "sqlite", "fio"],
    "rooms": [50],
    "configs": [DEFAULT, SEGMENT],
    "runs": 1,
}
_MICRO = {"configs": ["pcc"], "runs": 5}


def _list_of(parse: Callable[[str], T]) -> Callable[[str], list[T]]:
    def parse_all(text: str) -> list[T]:
        try:
            return list(dict.fromkeys(parse(item.strip()) for item in text.split(",")))
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse_all


def _among(choices: Collection[str]) -> Callable[[str], str]:
    def check(name: str) -> str:
        if name not in choices:
            raise ValueError(f"{name!r} is not one of {', '.join(choices)}")
        return name

    return check


def positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise ValueError(f"{text!r} is not a positive whole number")
    return int(text)


def positive_number(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def _parser() -> argparse.ArgumentParser:
    workloads = runnable()
    listing = ["workloads:", *(f"  {name:21}{w.about}" for name, w in workloads.items())]
    listing += ["", "rows of --micro:", *(f"  {name:21}{r.about}" for name, r in ROWS.items())]
    listing += ["", "Data and results are kept in $PCC_BENCH_DATA (default: target/bench)."]
    parser = argparse.ArgumentParser(
        prog="bench.sh",
        description="Measures pcc against the kernel's page cache. Lists take commas.",
        epilog="\n".join(listing),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--quick", action="store_true", help="a part of the matrix, in under five minutes")
    mode(
        "--micro",
        nargs="?",
        const=list(ROWS),
        type=_list_of(_among(ROWS)),
        metavar="ROWS",
        help="run the micro-benchmarks, or the named ones",
    )
    mode(
        "--prepare",
        action="store_true",
        help="only make and calibrate the data; prints its folders",
    )
    mode(
        "--report",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="run nothing: merge these results; the newest library's runs of a case count",
    )
    add = parser.add_argument
    add("-w", "--workloads", type=_list_of(_among(workloads)), help="default: all")
    add(
        "--rooms",
        type=_list_of(lambda text: positive_integer(text.removesuffix("%"))),
        help="per cent of the data that fits (default: 50,75,200)",
    )
    add("--disks", type=_list_of(_among((THROTTLED, RAW))), help="default: throttled,raw")
    add(
        "-c",
        "--configs",
        type=_list_of(check_configuration),
        help="what runs beside the kernel: `default` for nothing set, `segment` for the segment "
        "alone, or a policy with a size that fills the room; each with any settings, as in "
        "default:prefetch=off; `kernel` for nothing else "
        "(default: default,segment; for --micro: pcc)",
    )
    add("-n", "--runs", type=positive_integer, help="rounds (default: 3; for --micro: 5)")
    add("--scale", type=positive_number, default=1.0, help="multiplies the data (default: 1)")
    add("--margin", type=positive_integer, metavar="MIB", help="room less PCC_SIZE")
    add(
        "--warm-programs",
        action="store_true",
        help="keep program text in memory, outside the limit, so that only data competes for it",
    )
    add("--recalibrate", action="store_true", help="measure peaks and distinct bytes again")
    add(
        "--library",
        type=Path,
        default=REPOSITORY / "target/release/libpcc.so",
        metavar="FILE",
        help="default: target/release/libpcc.so",
    )
    add(
        "--against",
        type=Path,
        metavar="FILE",
        help="also run each configuration with this build of the library",
    )
    add("--no-plot", action="store_true", help="print the table only")
    add("-o", "--output", type=Path, metavar="FILE", help="append each run here, as JSON")
    add("--plot", type=Path, metavar="FILE", help=".svg or .png (default: beside the results)")
    return parser


def parse() -> argparse.Namespace:
    options = _parser().parse_args()
    preset = _QUICK if options.quick else _MICRO if options.micro else {}
    if options.workloads is None and not preset and not options.report:
        options.workloads = [name for name, one in runnable().items() if one.is_possible()]
    for name, value in {"workloads": list(runnable()), **_FULL, **preset}.items():
        if getattr(options, name) is None:
            setattr(options, name, value)
    builds = ("", OTHER) if options.against else ("",)
    names = [name + build for name in options.configs if name != KERNEL for build in builds]
    options.configs = [KERNEL, *names]
    return options


def method(options: argparse.Namespace) -> str:
    """The options that make runs of one case differ, in words."""
    words = [f"scale {options.scale:g}"]
    if options.margin:
        words.append(f"margin {options.margin} MiB")
    if options.warm_programs:
        words.append("warm programs")
    return ", ".join(words)
