"""Small inputs whose right answers are known from belief trees, SARSOP or arithmetic, through the command."""

from pathlib import Path

import pytest
from command_support import run

CASES = Path(__file__).parents[1] / "data" / "cases"


@pytest.mark.parametrize(
    ("line", "value", "action"),
    [
        ("penalty.POMDP", 52.711944, "boost"),
        ("penalty-1e12.POMDP --horizon 7", 34.612122, None),
        ("penalty-infinite.POMDP", 52.711944, "boost"),
        ("no-observations.MDP", 66.440678, None),
        ("clock.POMDP --scope start", 3.785086, None),  # test_turning.py has it without the flag
        ("seen-start.pomdpx", 20, None),
        # Inspecting earns -1 + 0.9 * 100, a little more than the 88.75 of running.
        ("inputs/pump.POMDP --horizon 1 --terminal-values terminal-reordered.csv", 89, "inspect"),
    ],
)
@pytest.mark.parametrize("scope", ["all", "start"])
def test_the_answer_is_right_and_proven(line, value, action, scope, monkeypatch, request):
    arguments = [request.getfixturevalue("shared") / word if "inputs/" in word else word for word in line.split()]
    monkeypatch.chdir(CASES)
    outcome = run("solve", "--scope", scope, *arguments, "--json")
    result = outcome.json()
    assert result["value"] == pytest.approx(value, abs=1e-3) and action in (None, result["action"])
    assert result["lower_bound"] - 1e-6 <= value <= result["upper_bound"] + 1e-6
    assert result["upper_bound"] - result["lower_bound"] < 1e-3
    assert "solved_by" in result or result["error_bound"] < 1e-3
    assert "warning" not in outcome.err
