"""Two real processes, on loopback only."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import device_job
import pytest
from support import random_model

import jaxprune
from jaxprune import InputError
from jaxprune.runtime import cluster

COMMAND = [sys.executable, "-m", "jaxprune", "solve", "model.POMDP", "--json"]


@pytest.fixture
def address(tmp_path, monkeypatch):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("Gloo listens on the host name's address, which is not loopback here")
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def pair(command, variables=lambda rank: {}):
    with ExitStack() as stack:
        processes = []
        for rank in range(2):
            environment = os.environ | {"JAX_PLATFORMS": "cpu"} | variables(rank)
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
            processes.append(stack.enter_context(subprocess.Popen(command(rank), env=environment, **pipes)))
            stack.callback(processes[-1].kill)
        yield processes


@contextmanager
def exploding_pair(address):
    """Two processes, once they are in a solve that would never end."""
    model = random_model(0, 12, 4, 12)
    jaxprune.write_model(model, "model.POMDP")
    options = ["--horizon", "9", "--checkpoint", "run", "--coordinator", address, "--processes", "2", "--process-id"]
    with pair(lambda rank: [*COMMAND, *options, str(rank)]) as processes:
        while not Path("run").exists():
            assert processes[0].poll() is None, processes[0].stderr.read()
            time.sleep(0.05)
        yield processes


def test_two_processes_give_the_result_of_one(address):
    with pair(lambda rank: [sys.executable, device_job.__file__, address, str(rank)]) as processes:
        outputs = [process.communicate(timeout=900) for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    first, second = (json.loads(out[out.index('{"rows"') :].splitlines()[0]) for out, _ in outputs)
    assert first == second
    device_job.assert_shared(first, 2)


def test_a_lost_process_ends_the_run_with_a_usable_checkpoint(address):
    with exploding_pair(address) as (first, second):
        second.kill()
        _, errors = first.communicate(timeout=900)
    assert first.returncode == 1
    assert "lost another process" in errors
    assert jaxprune.solve(jaxprune.read_model("model.POMDP"), horizon=1, checkpoint="run").resumed_from == 1


def test_ctrl_c_in_one_process_stops_both(address):
    with exploding_pair(address) as (first, second):
        second.send_signal(signal.SIGINT)
        out, _ = first.communicate(timeout=900)
        second.communicate(timeout=900)
    assert (first.returncode, second.returncode, json.loads(out)["status"]) == (130, 130, "interrupted")


def test_slurm_variables_are_enough(address):
    def slurm(rank):
        names = {"JOB_ID": "7", "STEP_NODELIST": "127.0.0.1", "NTASKS": "2", "PROCID": str(rank), "LOCALID": str(rank)}
        loopback = {"JAX_COORDINATOR_PORT": address.split(":")[1], "JAX_COORDINATOR_BIND_ADDRESS": address}
        return {f"SLURM_{name}": value for name, value in names.items()} | loopback

    jaxprune.write_model(random_model(0), "model.POMDP")
    with pair(lambda rank: [*COMMAND, "--horizon", "3", "--distributed"], slurm) as processes:
        (out, errors), (nothing, _) = (process.communicate(timeout=900) for process in processes)
    assert (nothing, processes[0].returncode) == ("", 0), errors
    assert json.loads(out)["stats"]["device"] == "2 x cpu"


@pytest.mark.parametrize("names", [("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("PMI_SIZE", "PMI_RANK")])
def test_mpi_variables_give_the_rank(monkeypatch, names):
    monkeypatch.setattr(os, "environ", dict(zip(names, ("4", "3"), strict=True)))
    settings = cluster._settings("127.0.0.1:4000", None, None)
    assert (settings["num_processes"], settings["process_id"]) == (4, 3)
    assert (settings["coordinator_bind_address"], settings["cluster_detection_method"]) == (
        "127.0.0.1:4000",
        "deactivate",
    )


SLURM = {"SLURM_NTASKS": "4", "SLURM_PROCID": "3", "SLURM_LOCALID": "3"}


@pytest.mark.parametrize(
    ("variables", "ids"),
    [
        ({}, [3]),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, [3]),
        ({"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ({"ROCR_VISIBLE_DEVICES": "3"}, [0]),
        ({"SLURM_GPUS_PER_TASK": "1"}, [0]),
        ({"SLURM_GPUS_PER_TASK": "2", "CUDA_VISIBLE_DEVICES": "6,7"}, [0, 1]),
        ({"JAX_LOCAL_DEVICE_IDS": "1,2"}, None),  # which JAX then reads itself
    ],
)
def test_a_slurm_task_asks_only_for_gpus_that_it_sees(monkeypatch, variables, ids):
    monkeypatch.setattr(os, "environ", SLURM | variables)
    assert cluster._settings("127.0.0.1:4000", None, None).get("local_device_ids") == ids


def test_the_users_bind_address_wins(monkeypatch):
    monkeypatch.setattr(os, "environ", SLURM | {"JAX_COORDINATOR_BIND_ADDRESS": "127.0.0.2:4000"})
    assert cluster._settings("127.0.0.1:4000", None, None)["coordinator_bind_address"] == "127.0.0.2:4000"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [((None, None, None), "no Slurm or MPI"), (("127.0.0.1", 2, 0), "HOST:PORT"), (("127.0.0.1:4000", 2, 2), "below")],
)
def test_bad_settings_are_named(monkeypatch, arguments, words):
    monkeypatch.setattr(os, "environ", {})
    with pytest.raises(InputError, match=words):
        cluster._settings(*arguments)
