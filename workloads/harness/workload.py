"""A folder of workloads/: what it needs, and how its data is made."""

import hashlib
import shutil
import subprocess
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

from . import BenchError, say
from .process import Command, run_together
from .site import WORKLOADS, Site, User, install_debian, install_python


@dataclass(frozen=True)
class Workload:
    """The fields after `name` are the keys of workload.toml."""

    name: str
    about: str = ""  # empty for data that only others use
    apt: list[str] = field(default_factory=list)
    pip: list[str] = field(default_factory=list)
    needs: list[str] = field(default_factory=list)
    parts: list[str] = field(default_factory=list)
    scaled: bool = True
    requires: str = ""

    @staticmethod
    def named(name: str) -> "Workload":
        return Workload(name, **tomllib.loads((WORKLOADS / name / "workload.toml").read_text()))

    def is_possible(self) -> bool:
        """Says so if the machine does not let the workloads' user do what this one must."""
        if not self.requires:
            return True
        test, become = ["sh", "-c", self.requires], User.unprivileged().become
        if subprocess.run(test, preexec_fn=become, capture_output=True, check=False).returncode:
            say(f"note: leaving out {self.name}, since `{self.requires}` fails for its user")
            return False
        return True

    def members(self) -> list["Workload"]:
        """What runs at the same time: a mix's parts, or else just this one."""
        return [Workload.named(part) for part in self.parts] or [self]

    def folder(self, site: Site) -> Path:
        return (site.scaled_data if self.scaled else site.data) / self.name

    def command(self, site: Site, step: str, extra: dict[str, str] | None = None) -> Command:
        script = site.scripts / self.name / f"{step}.sh"
        return Command([str(script)], self.folder(site), site.environment() | (extra or {}))

    def optional_step(self, site: Site, step: str) -> bytes:
        """Runs `reset` or `check`, outside any limit or preload, and returns its output."""
        if not (site.scripts / self.name / f"{step}.sh").exists():
            return b""
        return run_together([self.command(site, step)], site.user).succeeded().outputs[0]

    def fingerprint(self, site: Site, pattern: str) -> str:
        """Changes when a matching script of this workload, or of one that it uses, does."""
        digest = hashlib.sha256()
        for script in sorted((site.scripts / self.name).glob(pattern)):
            digest.update(script.read_bytes())
        for other in self.needs + self.parts:
            digest.update(Workload.named(other).fingerprint(site, pattern).encode())
        return digest.hexdigest()

    def prepare(self, site: Site) -> None:
        for other in self.needs + self.parts:
            Workload.named(other).prepare(site)
        folder, wanted = self.folder(site), self.fingerprint(site, "prepare.sh")
        stamp = folder / "prepared"
        if stamp.exists() and stamp.read_text() == wanted:
            return
        if self.apt:
            install_debian(self.apt)
        for requirement in self.pip:
            install_python(requirement)
        if folder.exists():
            if not stamp.exists() and any(folder.iterdir()):
                raise BenchError(f"{folder} is in the way, and bench.sh did not make it")
            shutil.rmtree(folder)
        site.user.make_folder(folder)
        stamp.touch()
        if not self.parts:
            say(f"preparing {self.name} in {folder}")
            run_together([self.command(site, "prepare")], site.user, timeout=None).succeeded()
            # pcc leaves a file with dirty pages to the kernel.
            subprocess.run(["sync", "--file-system", folder], check=True)
        stamp.write_text(wanted)


def runnable() -> dict[str, Workload]:
    found = [Workload.named(path.parent.name) for path in WORKLOADS.glob("*/workload.toml")]
    found.sort(key=lambda workload: (bool(workload.parts), workload.name))
    return {workload.name: workload for workload in found if workload.about}
