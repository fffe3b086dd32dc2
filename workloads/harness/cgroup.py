"""A child cgroup for each run, under v1 or v2: its memory limit, throttle and counters."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

# A general-purpose cloud volume.
THROTTLE_BYTES_PER_SECOND = 125_000_000
THROTTLE_IOPS = 3000

_IN_SCOPE = "PCC_BENCH_IN_SCOPE"


@dataclass(frozen=True)
class DiskReads:
    bytes: int
    requests: int


@dataclass(frozen=True)
class Controller:
    """One cgroup's folder in the hierarchy that has a given controller."""

    path: Path
    v2: bool

    def read(self, name: str) -> str:
        return (self.path / name).read_text()

    def write(self, name: str, value: object) -> None:
        (self.path / name).write_text(str(value))

    def counters(self, name: str) -> dict[str, int]:
        return {key: int(value) for key, value in map(str.split, self.read(name).splitlines())}


@dataclass(frozen=True)
class Group:
    """A controller is None where we may not use it; `disk` is a whole disk's "major:minor"."""

    memory: Controller | None
    io: Controller | None
    disk: str | None

    def folders(self) -> set[Path]:
        return {controller.path for controller in (self.memory, self.io) if controller}

    @contextmanager
    def child(self, limit: int | None = None, throttled: bool = False) -> Iterator["Group"]:
        name = f"pcc-bench-{os.getpid()}"
        memory, io = (c and Controller(c.path / name, c.v2) for c in (self.memory, self.io))
        group = Group(memory, io, self.disk)
        with ExitStack() as stack:
            for folder in group.folders():
                folder.mkdir()
                stack.callback(_remove, folder)
            if limit is not None:
                group.limit_memory(limit)
            group.throttle(throttled)
            yield group

    def join(self) -> None:
        for folder in self.folders():
            (folder / "cgroup.procs").write_text(str(os.getpid()))

    def limit_memory(self, limit: int) -> None:
        assert self.memory
        if self.memory.v2:
            limit_file, swap_file, no_swap = "memory.max", "memory.swap.max", 0
        else:
            limit_file, swap_file = "memory.limit_in_bytes", "memory.memsw.limit_in_bytes"
            no_swap = limit
        self.memory.write(limit_file, limit)
        if (self.memory.path / swap_file).exists():
            self.memory.write(swap_file, no_swap)

    def throttle(self, on: bool) -> None:
        if self.io is None:
            return
        rate, iops = (THROTTLE_BYTES_PER_SECOND, THROTTLE_IOPS) if on else (0, 0)
        if not self.io.v2:
            # Also when off (0): v1 counts a disk's requests only once it has seen a rule for it.
            for direction in ("read", "write"):
                self.io.write(f"blkio.throttle.{direction}_bps_device", f"{self.disk} {rate}")
                self.io.write(f"blkio.throttle.{direction}_iops_device", f"{self.disk} {iops}")
        elif on:
            self.io.write(
                "io.max", f"{self.disk} rbps={rate} wbps={rate} riops={iops} wiops={iops}"
            )

    def own_memory(self) -> tuple[int, int]:
        """Bytes that cannot be reclaimed (anonymous, shared, kernel), and of mapped files."""
        assert self.memory
        stat = self.memory.counters("memory.stat")
        if self.memory.v2:
            parts = ("kernel_stack", "pagetables", "slab")
            kernel = stat.get("kernel") or sum(stat.get(part, 0) for part in parts)
            anonymous, mapped = stat["anon"], stat["file_mapped"]
        else:
            kernel = int(self.memory.read("memory.kmem.usage_in_bytes"))
            anonymous, mapped = stat["rss"], stat["mapped_file"]
        return anonymous + stat["shmem"] + kernel, max(0, mapped - stat["shmem"])

    def smaps(self) -> list[str]:
        """The lines of all its processes' mappings."""
        assert self.memory
        lines: list[str] = []
        for pid in self.memory.read("cgroup.procs").split():
            with suppress(FileNotFoundError, ProcessLookupError):
                lines += Path(f"/proc/{pid}/smaps").read_text(errors="replace").splitlines()
        return lines

    def oom_kills(self) -> int:
        if self.memory is None:
            return 0
        events = "memory.events" if self.memory.v2 else "memory.oom_control"
        return self.memory.counters(events).get("oom_kill", 0)

    def disk_reads(self) -> DiskReads:
        """So far: by this group, or without an I/O controller by the whole machine."""
        if self.disk is None:
            return DiskReads(0, 0)
        if self.io is None:
            fields = Path(f"/sys/dev/block/{self.disk}/stat").read_text().split()
            return DiskReads(int(fields[2]) * 512, int(fields[0]))
        if self.io.v2:
            stat = self.io.read("io.stat")
            keys = (f"{self.disk} ", "rbytes="), (f"{self.disk} ", "rios=")
            return DiskReads(*(_number_after(stat, *key) for key in keys))
        files = "blkio.throttle.io_service_bytes", "blkio.throttle.io_serviced"
        return DiskReads(*(_number_after(self.io.read(f), f"{self.disk} ", "Read ") for f in files))


def _number_after(text: str, line_start: str, label: str) -> int:
    for line in text.splitlines():
        if line.startswith(line_start) and label in line:
            return int(line.partition(label)[2].split()[0])
    return 0


def _remove(folder: Path) -> None:
    """Whatever is still in a run's own cgroup was started by that run."""
    for _ in range(500):
        with suppress(OSError):
            folder.rmdir()
            return
        for pid in (folder / "cgroup.procs").read_text().split():
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)
        time.sleep(0.01)
    folder.rmdir()


def own_folders(membership: str, mountinfo: str) -> dict[str, Path]:
    """This process's cgroup by v1 controller; the v2 hierarchy has the empty name."""
    paths = {}
    for line in membership.splitlines():
        _, controllers, path = line.split(":", 2)
        paths.update(dict.fromkeys(controllers.split(","), Path(path)))
    folders = {}
    for line in mountinfo.splitlines():
        root, mount_point = line.split()[3:5]
        kind, *_, options = line.partition(" - ")[2].split()
        for name in {"cgroup": options.split(","), "cgroup2": [""]}.get(kind, []):
            if name in paths and paths[name].is_relative_to(root):
                folders[name] = mount_point / paths[name].relative_to(root)
    return folders


def _own_writable_folders() -> dict[str, Path]:
    found = own_folders(*(Path("/proc/self", f).read_text() for f in ("cgroup", "mountinfo")))
    return {name: path for name, path in found.items() if os.access(path, os.W_OK)}


def _can_parent(own: Controller) -> bool:
    """v2 gives controllers only to children of the root or of a cgroup without processes."""
    alone = own.read("cgroup.procs").split() == [str(os.getpid())]
    is_root = not (own.path / "cgroup.type").exists()
    return "memory" in own.read("cgroup.controllers").split() and (alone or is_root)


def restart_in_scope_if_needed() -> None:
    """Where we cannot make a memory cgroup, asks systemd for one of our own and starts again."""
    own = _own_writable_folders()
    if "memory" in own or ("" in own and _can_parent(Controller(own[""], v2=True))):
        return
    if _IN_SCOPE in os.environ or not shutil.which("systemd-run"):
        return
    manager = "--system" if os.geteuid() == 0 else "--user"
    scope = ["systemd-run", manager, "--scope", "--quiet", "--property=Delegate=yes"]
    if subprocess.run([*scope, "true"], capture_output=True, check=False).returncode == 0:
        os.environ[_IN_SCOPE] = "1"
        os.execvp(scope[0], [*scope, sys.executable, *sys.orig_argv[1:]])


def _enable_v2(own: Controller, stack: ExitStack) -> set[str]:
    """Lets children of `own` use the controllers that it has, until `stack` unwinds."""
    wanted = {"memory", "io"} & set(own.read("cgroup.controllers").split())
    if missing := wanted - set(own.read("cgroup.subtree_control").split()):
        leaf = Controller(own.path / f"pcc-bench-{os.getpid()}-driver", v2=True)
        leaf.path.mkdir()
        stack.callback(leaf.path.rmdir)
        leaf.write("cgroup.procs", os.getpid())
        stack.callback(own.write, "cgroup.procs", os.getpid())
        for name in missing:
            own.write("cgroup.subtree_control", f"+{name}")
            stack.callback(own.write, "cgroup.subtree_control", f"-{name}")
    return wanted


def whole_disk(path: Path) -> str | None:
    number = path.stat().st_dev
    device = Path(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}").resolve()
    if (device / "partition").exists():
        device = device.parent
    return (device / "dev").read_text().strip() if device.exists() else None


@contextmanager
def own_group(data: Path) -> Iterator[Group]:
    """The parent of the runs' cgroups, with the disk that holds `data`."""
    own, disk = _own_writable_folders(), whole_disk(data)
    memory, io = (Controller(own[n], v2=False) if n in own else None for n in ("memory", "blkio"))
    with ExitStack() as stack:
        if memory is None and "" in own and _can_parent(unified := Controller(own[""], v2=True)):
            memory = unified
            if "io" in _enable_v2(unified, stack):
                io = unified
        yield Group(memory, io if disk else None, disk)
