"""What the user is told when a search has no answer, or its proof is checked against the wrong model."""

import numpy as np
import pytest
from command_support import ROOT, run

import jaxprune
from jaxprune import InputError


def tiger_with(**changes):
    tiger = jaxprune.models.tiger()
    tables = {"transitions": [moves.toarray() for moves in tiger.transitions], "observations": tiger.observations}
    return jaxprune.POMDP(**tables | {"rewards": tiger.rewards, "discount": 0.5} | changes)


@pytest.mark.parametrize("sign", [1, -1], ids=["rewards", "costs"])
def test_a_search_explains_a_start_without_any_allowed_policy(sign):
    rewards = sign * np.array([[1, -np.inf], [-np.inf, 1]])
    model = jaxprune.POMDP([np.eye(2)] * 2, np.ones((2, 2, 1)), rewards, 0.9, cost=sign < 0)
    solution = jaxprune.solve(model, scope="start")
    assert solution.value() == -sign * np.inf
    assert "no action is allowed" in solution.advice


def test_a_search_that_converges_has_no_advice():
    assert jaxprune.solve(tiger_with(), scope="start", tolerance=0.1).advice == ""


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"discount": 0.9}, "discount 0.5, not 0.9"),
        ({"start": [0.3, 0.7]}, "another start belief"),
        ({"rewards": 10 * jaxprune.models.tiger().rewards}, "another model"),
    ],
)
def test_verify_names_the_difference_that_voids_a_proof(changes, words):
    solution = jaxprune.solve(tiger_with(), scope="start", tolerance=0.1)
    with pytest.raises(InputError, match=f"found for {words}"):
        jaxprune.verify(tiger_with(**changes), solution)


def test_a_search_without_a_discount_does_not_speak_of_exact_backups(monkeypatch):
    monkeypatch.setattr("jaxprune.cli.progress._ANNOUNCE_SEARCH_SECONDS", 0.0)
    outcome = run("solve", ROOT / "tests" / "data" / "cases" / "drawers.POMDP")
    assert outcome.status == 0 and "exact backups" not in outcome.err
