"""A job for several devices or processes: `device_job.py [COORDINATOR RANK]` prints its results as JSON."""

import contextlib
import json
import sys

import numpy as np
from support import planted_set, sample_beliefs

import jaxprune
from jaxprune.distributed import cluster


def results(devices):
    model = jaxprune.models.maze(2, 3)
    solution = jaxprune.solve(model, horizon=3, devices=devices)
    pruned = [
        jaxprune.prune(planted_set(count, states)[0], method=method, devices=devices)
        for count, states, method in ((600, 6, "auto"), (150, 60, "auto"), (60, 5, "new"))
    ]
    return {
        "rows": [result.indices.tolist() for result in pruned],
        "values": solution.value(sample_beliefs(model.num_states)).tolist(),
        "shares": [result.stats.tests_per_device for result in (solution, *pruned)],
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
