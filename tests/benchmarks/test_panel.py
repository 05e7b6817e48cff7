"""The panel's verdicts."""

import pytest

from benchmarks.panel.comparison import compare

RECORDED = [{"row": "a", "seed": seed, "seconds": 1, "scores": {"error": 1 + seed}} for seed in range(3)]


@pytest.mark.parametrize(
    ("scores", "verdict"),
    [({"error": 4.9}, ""), ({"error": 5.1}, "worse"), ({"error": 0.9}, "better"), ({}, "worse")],
)
def test_a_score_is_set_beside_its_own_seed_and_the_noise_of_all(scores, verdict):
    table = compare([{"row": "a", "seed": 2, "seconds": 99, "scores": scores}], RECORDED)
    assert table["verdict"].to_dict() == {("a", "error"): verdict, ("a", "seconds"): ""}
