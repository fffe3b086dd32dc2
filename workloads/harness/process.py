"""Runs commands side by side, times them, and leaves none of them behind."""

import os
import resource
import selectors
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from . import BenchError
from .cgroup import Group
from .site import User

TIMEOUT_SECONDS = 1800.0
_SAMPLE_SECONDS = 0.005
_GRACE_SECONDS = 5


@dataclass(frozen=True)
class Command:
    argv: list[str]
    folder: Path
    environment: dict[str, str]


@dataclass(frozen=True)
class Finished:
    wall_seconds: float
    cpu_seconds: float
    outputs: list[bytes]
    stderr: str
    failure: str | None

    def succeeded(self) -> "Finished":
        if self.failure:
            raise BenchError(f"{self.failure}\n{self.stderr[-2000:]}".rstrip())
        return self


def run_together(
    commands: list[Command],
    user: User,
    group: Group | None = None,
    sample: Callable[[], None] | None = None,
    timeout: float | None = TIMEOUT_SECONDS,
) -> Finished:
    """Calls `sample` every few milliseconds until all the commands have ended."""

    def enter() -> None:
        if group:
            group.join()
        user.become()

    cpu_before = _children_cpu_seconds()
    with ExitStack() as stack:
        children = []
        started = 0.0
        for command in commands:
            child = subprocess.Popen(
                command.argv,
                cwd=command.folder,
                env=command.environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                preexec_fn=enter,  # noqa: PLW1509 (the driver has no threads)
                start_new_session=True,
            )
            # Popen returns at the exec, so the wait to join a cgroup is not timed.
            started = started or time.monotonic()
            stack.enter_context(child)
            stack.callback(_stop, child)
            children.append(child)
        streams = _drain(children, sample, timeout and started + timeout)
        if streams is None:
            return Finished(timeout or 0, 0, [], "", f"still running after {timeout:g} s")
        statuses = [child.wait() for child in children]
        wall_seconds = time.monotonic() - started
    failures = [
        f"{'/'.join(Path(command.argv[0]).parts[-2:])} ended with status {status}"
        for command, status in zip(commands, statuses, strict=True)
        if status != 0
    ]
    return Finished(
        wall_seconds,
        _children_cpu_seconds() - cpu_before,
        outputs=streams[0::2],
        stderr=b"".join(streams[1::2]).decode(errors="replace"),
        failure="; ".join(failures) or None,
    )


def _drain(
    children: list[subprocess.Popen[bytes]],
    sample: Callable[[], None] | None,
    deadline: float | None,
) -> list[bytes] | None:
    """Each child's output and then its errors, or None at the deadline."""
    pipes = [pipe for child in children for pipe in (child.stdout, child.stderr) if pipe]
    received = [bytearray() for _ in pipes]
    with selectors.DefaultSelector() as selector:
        for pipe, buffer in zip(pipes, received, strict=True):
            selector.register(pipe, selectors.EVENT_READ, buffer)
        while selector.get_map():
            if deadline and time.monotonic() > deadline:
                return None
            for key, _ in selector.select(_SAMPLE_SECONDS if sample else 1):
                if chunk := os.read(key.fd, 1 << 16):
                    key.data.extend(chunk)
                else:
                    selector.unregister(key.fileobj)
            if sample:
                sample()
    return [bytes(buffer) for buffer in received]


def _stop(child: subprocess.Popen[bytes]) -> None:
    """Asks first, so that a script can stop its server."""
    if child.returncode is not None:
        return
    with suppress(ProcessLookupError):
        os.killpg(child.pid, signal.SIGTERM)
        try:
            child.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            os.killpg(child.pid, signal.SIGKILL)


def _children_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
