import fcntl

import pytest

from benchmarks import report, tables
from benchmarks.paper import Cell

CELL = Cell("l63", 66.7)


@pytest.fixture
def in_process(monkeypatch):
    """Runs jobs without worker processes, and lists them."""
    started = []

    def run_all(jobs, workers):
        started.extend(job.name for job in jobs)
        for job in jobs:
            tables.run(job)

    monkeypatch.setattr(tables, "run_all", run_all)
    return started


def test_resuming_skips_finished_jobs_and_retries_failed_ones(tmp_path, monkeypatch, in_process):
    monkeypatch.setitem(tables.BASELINES, "anda", ("anda", "absent"))
    arguments = ["--quick", "--out", str(tmp_path), "--cells", CELL.name, "--methods", "anda", "binn"]
    assert tables.main(arguments) == tables.main(arguments) == 1
    assert in_process == ["l63-66.7_anda_0", "l63-66.7_binn_0", "l63-66.7_anda_0"]

    page = tmp_path / "quick" / "page.md"
    page.write_text(f"before\n{report.BEGIN}\nstale\n{report.END}\nafter\n")
    report.main(["--out", str(tmp_path / "quick"), "--page", str(page)])
    text = page.read_text(encoding="utf-8")
    assert text.startswith("before\n") and text.endswith("\nafter\n") and "stale" not in text
    assert "1 failed" in text and "(0.684)" in text
    assert (tmp_path / "images" / "rollouts-l63.png").stat().st_size < 200_000


def test_a_job_held_by_another_invocation_is_left_alone(tmp_path):
    job = tables.Job(CELL, "binn", 0, tmp_path, quick=True)
    (tmp_path / "locks").mkdir()
    with (tmp_path / "locks" / job.name).open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        tables.run(job)
    assert job.record() == {}


def test_divergence_and_unrefined_fits_are_shown():
    def record(lambda1):
        scores = {"e4": 0.005, "rec": 0.07, "rec_all": 0.08, "pi": 6.0, "lambda1": lambda1}
        return {"scores": scores, "wall_seconds": 9, "peak_megabytes": 512, "refined": lambda1 != "diverged"}

    text = report.table({(CELL, "default"): [record(0.9), record("diverged")]}, "l63")
    assert "| 0.0050 |" in text and "| 0.070 / 0.080 |" in text
    assert "| 0.900, 1 of 2 diverged |" in text and "×2, 1 left variational" in text


def test_the_median_stands_beside_the_papers_figure():
    cost = {"wall_seconds": 9, "peak_megabytes": 512}
    records = [{"scores": {"e4": e4, "pi": 3.0, "lambda1": 0.96}} | cost for e4 in (0.01, 0.02, 0.5)]
    text = report.table({(CELL, "full"): records}, "l63")
    assert "| 0.020 (0.187) |" in text and "| 3.00 (1.90) |" in text and "| 0.960 (0.884) |" in text


def test_the_page_explains_its_tables_as_a_new_report_would():
    assert f"{report.BEGIN}\n\n{report.NOTE}\n\n" in report.PAGE.read_text(encoding="utf-8")
