"""The destinations of `jaxprune controller`."""

import pytest

import jaxprune
from jaxprune.cli.main import run


@pytest.mark.parametrize("name", ["small.alpha", "small.pg", "small.policy.gz"])
def test_a_controller_is_not_saved_under_the_name_of_a_policy_file(tmp_path, monkeypatch, capsys, name):
    monkeypatch.chdir(tmp_path)
    jaxprune.write_model(jaxprune.models.tiger(), "tiger.POMDP")
    assert run(["controller", "tiger.POMDP", "--nodes", "1", "-o", name]) == 2
    assert "FILE.dot" in capsys.readouterr().err
    assert not (tmp_path / name).exists()
