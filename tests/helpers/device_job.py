"""A job for several devices or processes: `device_job.py [COORDINATOR RANK]` prints its results as JSON."""

import contextlib
import json
import sys

import numpy as np
from support import planted_set, random_model, sample_beliefs

import jaxprune
from jaxprune.distributed import cluster


def results(devices):
    """All of this keeps to one width, since each costs compilations."""
    model = random_model(3, 4, 4, 3)
    solution = jaxprune.solve(model, horizon=3, devices=devices)
    pruned = [
        jaxprune.prune(planted_set(count, states)[0], method=method, devices=devices)
        for count, states, method in ((600, 6, "auto"), (150, 5, "new"))
    ]
    many = jaxprune.prune_many([planted_set(60, 4, seed)[0] for seed in range(6)], devices=devices)
    tiny = jaxprune.prune(planted_set(14, 4)[0], epsilon=2.0, devices=devices)
    return {
        "rows": [result.indices.tolist() for result in (*pruned, *many, tiny)],
        "values": solution.value(sample_beliefs(model.num_states)).tolist(),
        "shares": [result.stats.tests_per_device for result in (solution, *pruned, many[0])],
    }


def assert_shared(shared, devices):
    alone = results(None)
    assert shared["rows"] == alone["rows"]
    np.testing.assert_allclose(shared["values"], alone["values"], atol=1e-10)
    for shares in shared["shares"]:
        assert len(shares) == devices
        assert min(shares) > sum(shares) / (3 * devices)


if __name__ == "__main__":
    import jax

    with cluster(sys.argv[1], 2, int(sys.argv[2])) if sys.argv[1:] else contextlib.nullcontext():
        print(json.dumps(results(jax.devices())))
