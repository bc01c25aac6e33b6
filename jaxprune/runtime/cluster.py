"""Several processes on one problem, over `jax.distributed`.

Every process runs the same scheduler on the same input. Each prunes its share of the sets, and they exchange what
they have kept.
"""

import io
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxprune.arrays import as_count
from jaxprune.errors import InputError, JaxpruneError, LostProcess, Stopped
from jaxprune.runtime.backend import capacity
from jaxprune.signals import uninterrupted

_PATIENCE_SECONDS = 20  # before a silent process counts as lost
# A launcher's name in JAX, the variable that shows JAX can find its coordinator, and those for size, rank, local rank.
_LAUNCHERS = (
    ("ompi", "OMPI_MCA_orte_hnp_uri", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("slurm", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID"),
    ("mpich", "", "PMI_SIZE", "PMI_RANK", "MPI_LOCALRANKID"),
)
_HEADER_BYTES, _FIRST_BYTES = 32, 1 << 15
_VISIBLE_DEVICES = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")
_MESSAGES = ("working", "done", "failed", "time_limit", "memory_limit", "interrupted")


@dataclass(frozen=True)
class Cluster:
    rank: int  # from 0; only process 0 should write output
    size: int


_joined: list[Cluster] = []


@contextmanager
def cluster(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> Iterator[Cluster]:
    """Join the other processes, before any use of JAX. Inside the block, all must make the same calls.

    What is not given comes from the variables of Slurm or MPI. Process 0 listens on `coordinator`, "HOST:PORT".
    """
    import jax

    settings = _settings(coordinator, processes, process_id)
    try:
        jax.distributed.initialize(
            **settings, heartbeat_timeout_seconds=_PATIENCE_SECONDS, shutdown_timeout_seconds=_PATIENCE_SECONDS
        )
    except (RuntimeError, ValueError) as error:
        raise JaxpruneError(f"could not join the other processes: {error}") from None
    _joined.append(Cluster(jax.process_index(), jax.process_count()))
    try:
        yield _joined[-1]
        Team().leave("done")  # wait here, without a time limit, while process 0 writes
        jax.distributed.shutdown()
    finally:
        _joined.pop()


def is_joined() -> bool:
    return bool(_joined) and _joined[-1].size > 1


def _settings(coordinator: str | None, processes: int | None, process_id: int | None) -> dict[str, Any]:
    settings: dict[str, Any] = {"cluster_detection_method": "deactivate"}  # JAX's own search may query cloud servers
    for name, finder, size, rank, local_rank in _LAUNCHERS if None in (coordinator, processes, process_id) else ():
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            processes = int(os.environ[size]) if processes is None else processes
            process_id = int(os.environ[rank]) if process_id is None else process_id
            if os.environ.get(local_rank, "").isdigit() and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
                settings["local_device_ids"] = _own_devices(int(os.environ[local_rank]))
            if coordinator is None and finder in os.environ:
                settings["cluster_detection_method"] = name
            break
    if processes is None or process_id is None:
        raise InputError(
            "this is no Slurm or MPI job: give the coordinator, the number of processes and the process id"
        )
    if as_count(process_id, "the process id", 0) >= as_count(processes, "the number of processes"):
        raise InputError(f"the process id must be below the number of processes, {processes}, but is {process_id}")
    if coordinator is not None or settings["cluster_detection_method"] == "deactivate":
        match = re.fullmatch(r"\S+:(\d{1,5})", coordinator or "")
        if not match or not 0 < int(match[1]) < 65536:
            raise InputError(f"the coordinator must be process 0's address, HOST:PORT, but is {coordinator!r}")
        # Left to itself, JAX listens on every interface.
        listens_on = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS") or coordinator
        settings |= {"coordinator_address": coordinator, "coordinator_bind_address": listens_on}
    return settings | {"num_processes": processes, "process_id": process_id}


def _own_devices(local_rank: int) -> list[int]:
    """A node's processes share out its GPUs, unless the launcher has done so and shows each only its own."""
    shown = next((os.environ[name].split(",") for name in _VISIBLE_DEVICES if os.environ.get(name)), None)
    if shown is None:
        return (
            list(range(int(count))) if (count := os.environ.get("SLURM_GPUS_PER_TASK", "")).isdigit() else [local_rank]
        )
    is_bound = len(shown) == 1 or "SLURM_GPUS_PER_TASK" in os.environ or "task" in os.environ.get("SLURM_TRES_BIND", "")
    return list(range(len(shown))) if is_bound else [local_rank % len(shown)]


def _first_part(header: list[int], content: bytes) -> np.ndarray:
    """Most messages fit in it, and then take one exchange."""
    part = np.array(header, np.int64).tobytes() + content[:_FIRST_BYTES].ljust(_FIRST_BYTES, b"\0")
    return np.frombuffer(part, np.uint8)


class Team:
    """The exchanges of one call. A process that leaves says why, so that no other waits for it."""

    def __init__(self) -> None:
        import jax

        self.rank, self.size = jax.process_index(), jax.process_count()
        self._over = False

    def gather(self, arrays: Sequence[np.ndarray], common: Sequence[Any] = ()) -> list[list[np.ndarray]]:
        """Every process's `arrays`. The arrays in `common` must be the same on all."""
        stream, checksum = io.BytesIO(), 0
        for array in arrays:
            np.save(stream, array, allow_pickle=False)
        for array in common:
            checksum = zlib.crc32(np.asarray(array).tobytes(), checksum)
        content = zlib.compress(stream.getbuffer(), 1)  # witnesses are mostly zeros
        with uninterrupted():  # the others expect the rest once they have the first part
            messages = self._all_gather(_first_part([0, checksum, len(arrays), len(content)], content))
            headers = messages[:, :_HEADER_BYTES].copy().view(np.int64)
            self._check(headers)
            if (rest := int(headers[:, 3].max()) - _FIRST_BYTES) > 0:
                padded, own = np.zeros(capacity(rest, 4 * _FIRST_BYTES, 4), np.uint8), content[_FIRST_BYTES:]
                padded[: len(own)] = np.frombuffer(own, np.uint8)
                messages = np.concatenate([messages, self._all_gather(padded)], axis=1)
        streams = (io.BytesIO(zlib.decompressobj().decompress(row[_HEADER_BYTES:].data)) for row in messages)
        return [[np.load(stream) for _ in range(count)] for stream, count in zip(streams, headers[:, 2], strict=True)]

    def leave(self, reason: str) -> None:
        if not self._over:
            self._over = True
            self._all_gather(_first_part([_MESSAGES.index(reason if reason in _MESSAGES else "done"), 0, 0, 0], b""))

    def _check(self, headers: np.ndarray) -> None:
        rank = int(headers[:, 0].argmax())
        message = _MESSAGES[headers[rank, 0]]
        if message == "working" and (headers[:, 1] == headers[0, 1]).all():
            return
        self._over = True
        if message == "failed":
            raise JaxpruneError(f"process {rank} ended with an error")
        if message in ("working", "done"):
            raise JaxpruneError(
                "the processes no longer do the same work: all need the same input, options and checkpoint file, "
                "and the same kind of processor"
            )
        raise Stopped(message)

    def _all_gather(self, array: np.ndarray) -> np.ndarray:
        import jax
        from jax.experimental.multihost_utils import process_allgather

        from jaxprune.runtime.compiled import own_settings

        try:
            with own_settings():
                return np.asarray(process_allgather(array)).reshape(self.size, -1)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            self._over = True
            raise LostProcess(f"lost another process ({str(error).splitlines()[0][:160]})") from None
