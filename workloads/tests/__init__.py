"""Tests of the driver's arithmetic and parsing: run `python3 -m unittest` in workloads/."""
