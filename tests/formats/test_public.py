"""Public models and inputs, against an independent reader. These need `--shared`."""

import csv
import gzip
import runpy

import numpy as np
import pytest
from formats_support import assert_same_numbers, dense, save

from jaxprune import InputError, read_model, read_policy, write_model

pytestmark = pytest.mark.filterwarnings("ignore::jaxprune.JaxpruneWarning")

REFUSED = {"ejs7.POMDP": "line 22: .*sum to 1.1", "floatreset.v0.POMDP": "line 41: unknown keyword 'OO'"}


def test_flat_models_match_the_oracle_and_read_back(shared, tmp_path):
    oracle = runpy.run_path(str(shared / "oracle.py"))
    paths = [path for path in (shared / "models").glob("*.POMDP*") if path.name not in REFUSED]
    assert paths
    for path in paths:
        model = read_model(path)
        plain = save(tmp_path, "plain", gzip.decompress(path.read_bytes())) if path.suffix == ".gz" else path
        truth = oracle["read_model"](plain)
        assert np.array_equal(dense(model), truth.T) and np.array_equal(model.observations, truth.O), path
        assert np.array_equal(model.start, truth.start) and model.discount == truth.discount, path
        np.testing.assert_allclose(model.signed_rewards, truth.R, rtol=1e-13, atol=1e-13, err_msg=path.name)
        write_model(model, tmp_path / "out.POMDP")
        assert_same_numbers(read_model(tmp_path / "out.POMDP"), model, reward_error=1e-15)


def test_invalid_public_files(shared):
    for name, message in REFUSED.items():
        with pytest.raises(InputError, match=message):
            read_model(shared / "models" / name)
    with pytest.raises(InputError, match="obsolete"):
        read_policy(shared / "models/Tiger.policy")


def test_inputs_have_their_outcomes(shared):
    folder = shared / "inputs"
    _, *rows = csv.reader((folder / "expected.tsv").read_text().splitlines(), delimiter="\t")
    for name, outcome, mentions in rows:
        if outcome == "refused":
            with pytest.raises(InputError) as refusal:
                read_model(folder / name)
            message = str(refusal.value).removeprefix(str(folder / name))
            assert all(word in message.lower() for word in mentions.lower().split()), message
        else:
            assert_same_numbers(read_model(folder / name), read_model(folder / outcome.split()[-1]))


@pytest.mark.parametrize(("factored", "flat"), [("Tiger", "tiger.95"), ("Hallway", "hallway")])
def test_pomdpx_matches_its_flat_twin(shared, factored, flat):
    assert_same_numbers(read_model(shared / f"models/{factored}.pomdpx"), read_model(shared / f"models/{flat}.POMDP"))


def test_rock_sample_keeps_its_rover_observed(shared):
    model = read_model(shared / "models/RockSample_7_8.pomdpx")
    assert (model.num_states, model.num_actions, model.num_observations) == (12_800, 13, 100)
    belief = model.update(model.start, "ame", "s13-ogood")
    assert {model.state_names[state][:3] for state in np.flatnonzero(belief)} == {"s13"}
