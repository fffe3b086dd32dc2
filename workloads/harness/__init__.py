"""The driver behind bench.sh. docs/performance.md gives the method."""

import sys

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30


class BenchError(Exception):
    """A failure whose message tells the user its cause."""


def say(message: str) -> None:
    """Progress goes to standard error, so that standard output is only the table."""
    print(message, file=sys.stderr, flush=True)
