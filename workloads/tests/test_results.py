import tempfile
import unittest
from dataclasses import replace
from pathlib import Path

from harness import MIB, BenchError, results, table
from harness.calibration import Calibration
from harness.matrix import Plan
from harness.results import Case, Run, Session, Spread

SESSION = Session("2026-01-01", "2 cores", "old", "scale 1")
GREP = Case("grep", 50, "raw")


def run(configuration: str, value: float, number: int = 0, case: Case = GREP) -> Run:
    figures = ("wall_seconds", "cpu_seconds", "disk_bytes", "disk_requests")
    return Run(SESSION, case, configuration, number, dict.fromkeys(figures, value))


def summary_line(runs: list[Run], start: str) -> str:
    lines = table.render(results.merge(runs)).splitlines()
    return next(line for line in lines if line.startswith(f"| {start}"))


def headline(ratios: list[float]) -> list[Run]:
    return [
        run(configuration, value, case=GREP._replace(name=name))
        for name, ratio in zip(table.HEADLINE_WORKLOADS, ratios, strict=False)
        for configuration, value in (("kernel", 1), ("pcc", ratio))
    ]


class Merging(unittest.TestCase):
    def test_a_run_is_compared_with_the_kernel_of_its_own_round(self) -> None:
        runs = [run("kernel", 2), run("pcc", 1), run("pcc", 30, 1), run("kernel", 20, 1)]
        ratio = results.merge(runs)[GREP]["pcc"].ratio("wall_seconds")
        self.assertEqual(ratio, Spread(1.0, 0.5, 1.5))

    def test_a_newer_library_replaces_the_runs_of_an_older_one(self) -> None:
        later = replace(SESSION, started="2026-01-02", library="new")
        new = [replace(r, session=later) for r in (run("kernel", 4), run("pcc", 1))]
        cell = results.merge([*new, run("kernel", 1), run("pcc", 1)])[GREP]["pcc"]
        self.assertEqual(cell.ratio("wall_seconds"), Spread(0.25, 0.25, 0.25))

    def test_a_file_gives_back_its_runs_and_names_a_bad_line(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "results.jsonl")
            results.append(file, run("pcc", 1))
            self.assertEqual(results.load(file), [run("pcc", 1)])
            file.write_text(file.read_text() + "[]\n")
            self.assertRaisesRegex(BenchError, "results.jsonl:2", results.load, file)


class Summary(unittest.TestCase):
    def test_the_mean_is_geometric(self) -> None:
        line = summary_line(headline([0.25, 1, 0.125, 2, 0.5]), "disk bytes, room for 50%")
        self.assertIn("mean of 5 | 0.50 |", line)

    def test_a_mean_says_how_many_workloads_it_has(self) -> None:
        runs = [*headline([0.5, 0.5]), run("kernel", 1)]
        line = summary_line(runs, "disk bytes, room for 50%")
        self.assertIn("mean of 3 | 0.50, of 2 only |", line)

    def test_the_worst_case_is_named(self) -> None:
        line = summary_line(headline([0.5, 1.2, 0.5]), "wall time, worst of 3 cases")
        self.assertIn("| 1.20: glimpse, 50%, raw |", line)

    def test_one_failed_run_is_the_worst_however_fast_the_others_were(self) -> None:
        failed = replace(run("pcc", 0.1, 1), failure="killed for lack of memory")
        runs = [run("kernel", 1), run("pcc", 0.5), run("kernel", 1, 1), failed]
        line = summary_line(runs, "wall time, worst")
        self.assertIn("failed: grep, 50%, raw |", line)


class Budget(unittest.TestCase):
    def test_the_cache_gets_the_room_less_the_margin(self) -> None:
        plan = Plan([], [], [], rounds=1)
        known = Calibration("", [], [], 200 * MIB, "", 40 * MIB, text_bytes=20 * MIB)
        self.assertEqual(plan.budget(known, 50), (160 * MIB, 90 * MIB))
        self.assertEqual(replace(plan, margin=MIB).budget(known, 50), (160 * MIB, 99 * MIB))
        self.assertEqual(replace(plan, warm_programs=True).budget(known, 50)[0], 140 * MIB)
