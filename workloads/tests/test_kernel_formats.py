import tempfile
import unittest
from pathlib import Path

from harness.cgroup import Controller, DiskReads, Group, own_folders
from harness.footprint import Footprint, mapped_bytes


class Cgroups(unittest.TestCase):
    def test_own_folders_are_found_under_v1_v2_and_a_containers_mount(self) -> None:
        membership = "4:memory:/jobs/a\n3:cpu,blkio:/box/b\n0::/user.slice/c.scope\n"
        mountinfo = (
            "1 0 0:1 / /cg/memory rw shared:9 - cgroup cgroup rw,memory\n"
            "2 0 0:2 /box /cg/io rw - cgroup cgroup rw,cpu,blkio\n"
            "3 0 0:3 / /cg/unified rw - cgroup2 cgroup2 rw,nsdelegate\n"
            "4 0 8:1 / / rw - ext4 /dev/sda1 rw\n"
        )
        found = own_folders(membership, mountinfo)
        self.assertEqual(found["memory"], Path("/cg/memory/jobs/a"))
        self.assertEqual(found["blkio"], Path("/cg/io/b"))
        self.assertEqual(found[""], Path("/cg/unified/user.slice/c.scope"))

    def test_v2_files_are_written_and_read(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            files = Controller(Path(folder), v2=True)
            files.write("memory.swap.max", "max")
            files.write("memory.stat", "anon 100\nkernel 20\nshmem 3\nfile_mapped 53\n")
            files.write("io.stat", "8:16 rbytes=1 rios=1\n8:1 rbytes=4096 wbytes=9 rios=2 wios=9\n")
            group = Group(files, files, "8:1")
            group.limit_memory(1000)
            group.throttle(True)
            self.assertEqual(files.read("memory.max"), "1000")
            self.assertEqual(files.read("memory.swap.max"), "0")
            self.assertRegex(files.read("io.max"), "^8:1 rbps=125000000 .*riops=3000")
            self.assertEqual(group.own_memory(), (123, 50))
            self.assertEqual(group.disk_reads(), DiskReads(4096, 2))


class Traces(unittest.TestCase):
    def test_each_page_counts_once_however_it_was_read(self) -> None:
        a, b = r"\x2f\x61", r"\x2f\x62"
        footprint = Footprint()
        footprint.add_process(
            [
                f'execve("{b}", [...], 0x7ffc /* 9 vars */) = 0',
                f'openat(AT_FDCWD<\\x2f>, "{a}", O_RDONLY) = 3<{a}>',
                f'read(3<{a}>, ""..., 4096)   = 4096',
                f'read(3<{a}>, ""..., 4096) = 1',
                f"lseek(3<{a}>, 40960, SEEK_SET) = 40960",
                f'read(3<{a}>, ""..., 10) = 10',
                f'pread64(3<{a}>, ""..., 4096, 4097) = 4096',
                f'pread64(3<{a}>, "", 4096, 999999) = 0',
            ]
        )
        self.assertEqual(footprint.pages, {Path("/a"): {0, 1, 2, 10}})
        self.assertEqual(footprint.programs, {Path("/b")})

    def test_mapped_data_is_told_from_mapped_text(self) -> None:
        smaps = [
            "7f00-7f80 r--s 00000000 fe:00 12      /data/a b",
            "Rss:                 512 kB",
            "Pss:                 256 kB",
            "7f80-7f90 r-xp 00000000 fe:00 13      /usr/bin/c",
            "Pss:                  64 kB",
            "7f90-7fa0 rw-p 00000000 00:00 0 ",
            "Pss:                   4 kB",
        ]
        self.assertEqual(mapped_bytes(smaps, {"/data/a b"}), {"/data/a b": 256 << 10})
