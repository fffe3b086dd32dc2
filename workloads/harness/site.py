"""Where the benchmark keeps its data, and the user whom it runs programs as."""

import fcntl
import hashlib
import os
import pwd
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from . import BenchError, say

WORKLOADS = Path(__file__).resolve().parent.parent
REPOSITORY = WORKLOADS.parent


@dataclass(frozen=True)
class User:
    """PostgreSQL refuses root, and a mix shares a cache only if one user runs all its parts."""

    uid: int
    gid: int

    @staticmethod
    def unprivileged() -> "User":
        if os.geteuid() != 0:
            return User(os.geteuid(), os.getegid())
        name = os.environ.get("SUDO_USER", "root")
        entry = pwd.getpwnam("nobody" if name == "root" else name)
        return User(entry.pw_uid, entry.pw_gid)

    def become(self) -> None:
        if os.geteuid() != self.uid:
            os.setgroups([])
            os.setgid(self.gid)
            os.setuid(self.uid)

    def can_reach(self, path: Path) -> bool:
        existing = next(folder for folder in (path, *path.parents) if folder.exists())
        probe = subprocess.run(["test", "-x", existing], preexec_fn=self.become, check=False)
        return probe.returncode == 0

    def make_folder(self, path: Path) -> Path:
        path.mkdir(parents=True, exist_ok=True)
        os.chown(path, self.uid, self.gid)
        return path

    @contextmanager
    def temporary_folder(self, parent: Path) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="pcc-bench.", dir=parent) as name:
            yield self.make_folder(Path(name))


def data_folder() -> Path:
    if chosen := os.environ.get("PCC_BENCH_DATA"):
        return Path(chosen).resolve()
    default = REPOSITORY / "target" / "bench"
    return default if User.unprivileged().can_reach(default) else Path("/var/tmp/pcc-bench")


@dataclass(frozen=True)
class Site:
    data: Path
    scale: float
    user: User
    # Copies of the scripts and the library: `user` may have no way into the checkout, and a
    # build or an edit during the benchmark must not change what is measured.
    stage: Path

    @property
    def scaled_data(self) -> Path:
        return self.data / f"scale-{self.scale:g}"

    @property
    def scripts(self) -> Path:
        return self.stage / "workloads"

    @property
    def library(self) -> Path:
        return self.stage / "libpcc.so"

    @property
    def other_library(self) -> Path:
        return self.stage / "libpcc-other.so"

    def stage_library(self, built: Path, staged: Path) -> str:
        """Copies the library, as a package would ship it, and returns a name for this build."""
        if not built.is_file():
            raise BenchError(f"{built} does not exist: run `make`, or give --library")
        shutil.copy(built, staged)
        if shutil.which("strip"):
            subprocess.run(["strip", "--strip-debug", staged], check=True)
        staged.chmod(0o755)
        return hashlib.sha256(staged.read_bytes()).hexdigest()[:10]

    def environment(self) -> dict[str, str]:
        """All that a workload sees: no setting of the caller's reaches it."""
        return {
            "PATH": f"{self.data}/tools/bin:/usr/local/bin:/usr/bin:/bin",
            "LC_ALL": "C",
            "HOME": str(self.stage),
            "TMPDIR": str(self.stage),
            "SCALE": f"{self.scale:g}",
            "WORKLOADS": str(self.scripts),
            "LINUX": str(self.data / "linux"),
            "TPCH": str(self.scaled_data / "tpch"),
        }


@contextmanager
def open_site(scale: float) -> Iterator[Site]:
    data, user = data_folder(), User.unprivileged()
    os.umask(0o022)
    data.mkdir(parents=True, exist_ok=True)
    if not user.can_reach(data):
        raise BenchError(f"programs run as user {user.uid}, who cannot enter {data}")
    if os.major(data.stat().st_dev) == 0:
        say(f"note: {data} is on no single block device; PCC_BENCH_DATA chooses another folder")
    with (data / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BenchError(f"another bench.sh is using {data}") from None
        with user.temporary_folder(data) as stage:
            site = Site(data, scale, user, stage)
            shutil.copytree(WORKLOADS, site.scripts)
            subprocess.run(["chmod", "-R", "a+rX", site.scripts], check=True)
            yield site


def install_debian(packages: list[str]) -> None:
    if not shutil.which("dpkg-query"):
        say(f"note: not Debian, so assuming that these are installed: {' '.join(packages)}")
        return
    missing = [package for package in packages if not _is_installed(package)]
    if not missing:
        return
    command = ["apt-get", "install", "-y", "--no-install-recommends", *missing]
    if os.geteuid() != 0:
        raise BenchError(f"packages are missing; run: sudo {' '.join(command)}")
    subprocess.run(["apt-get", "update"], stdout=sys.stderr, check=True)
    subprocess.run(command, stdout=sys.stderr, check=True)


def _is_installed(package: str) -> bool:
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status}\n", package]
    return b"installed" in subprocess.run(query, capture_output=True, check=False).stdout.split()


def install_python(requirement: str) -> Path:
    """Installs into the data folder, never into the user's Python, and returns where."""
    tools = data_folder() / "tools"
    stamp = tools / f"{requirement}.{sys.implementation.cache_tag}.installed"
    if not stamp.exists():
        say(f"installing {requirement} into {tools}")
        pip = [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--quiet",
            "--upgrade",
            "--no-warn-conflicts",
        ]
        # A folder each, because pip replaces the whole of a target's bin/.
        subprocess.run([*pip, "--target", tools / requirement, requirement], check=True)
        shutil.copytree(tools / requirement / "bin", tools / "bin", dirs_exist_ok=True)
        stamp.touch()
    return tools / requirement
