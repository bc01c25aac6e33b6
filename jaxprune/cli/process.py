"""What a command may do to its process and a library may not: signals, the environment, the exit status."""

import _thread
import gc
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

from jaxprune.cli import console
from jaxprune.errors import InputError, JaxpruneError, JaxpruneWarning, Stopped
from jaxprune.signals import SIGNALS

FINISHED, FAILED, BAD_INPUT, LIMIT_REACHED, INTERRUPTED = 0, 1, 2, 3, 130
_STOPS = {"time_limit": LIMIT_REACHED, "memory_limit": LIMIT_REACHED, "interrupted": INTERRUPTED}

# `timeout`, `make` and Slurm can deliver one request twice. The echo must not cut short the saving of results.
_ECHO_SECONDS = 1.0
_RETRY_SECONDS = 0.05


def exit_status(status: str) -> int:
    """The exit status for a `Solution.status`."""
    return _STOPS.get(status, FINISHED)


def exit_status_of(command: Callable[[], int]) -> int:
    """Run `command`, with each warning and each foreseen error as one line on standard error."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxpruneWarning)
        # The cache only saves time, so a full or read-only one is not the user's problem.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
        try:
            return command()
        except InputError as error:
            return _fail(str(error), BAD_INPUT)
        except Stopped as error:
            return _fail(str(error), exit_status(error.status))
        except KeyboardInterrupt:
            return _fail("interrupted", INTERRUPTED)
        except MemoryError:
            return _fail("ran out of memory", LIMIT_REACHED)
        except (JaxpruneError, OSError) as error:
            return _fail(str(error), FAILED)


def _fail(message: str, status: int) -> int:
    console.note(f"error: {message}")
    return status


@contextmanager
def owned() -> Iterator[None]:
    """Set the process up for one command, and for a quick exit after it."""
    # Importing JAX makes a million objects that never die. Sweeping them, then and at exit, is wasted time.
    gc.set_threshold(50_000)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    interrupt = _Interrupt()
    for number in SIGNALS:
        signal.signal(number, interrupt)
    sys.unraisablehook = interrupt.repeat_if_swallowed
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("JAX_ENABLE_PREEMPTION_SERVICE", "false")  # it would swallow SIGTERM in a cluster
    # The folder is for our cache of kernels. JAX would put a second copy of each there, and never mend a broken one.
    if "jax" not in sys.modules and (folder := os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)) is not None:
        os.environ.setdefault("JAXPRUNE_CACHE_DIR", folder)
    try:
        yield
    finally:
        gc.freeze()


class _Interrupt:
    """A signal handler that raises KeyboardInterrupt once for each request to stop."""

    def __init__(self) -> None:
        self._last = -float("inf")

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.is_echo():
            return
        if _is_importing(frame):  # a package that is left half imported fails when the results are put together
            _interrupt_soon()
            return
        self._last = time.monotonic()
        raise KeyboardInterrupt

    def is_echo(self) -> bool:
        return time.monotonic() - self._last <= _ECHO_SECONDS

    def repeat_if_swallowed(self, unraisable: "sys.UnraisableHookArgs") -> None:
        """Python drops an exception that is raised in a finalizer or a callback of the garbage collector."""
        if unraisable.exc_type is KeyboardInterrupt:
            _interrupt_soon()  # raised at once, it would be dropped here too
            self._last = -float("inf")
        else:
            sys.__unraisablehook__(unraisable)


def _is_importing(frame: FrameType | None) -> bool:
    while frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    return frame is not None


def _interrupt_soon() -> None:
    retry = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main)
    retry.daemon = True
    retry.start()


def use_one_blas_thread() -> None:
    """A solve's products are too small to share out, and OpenBLAS's waiting threads would take the cores from XLA.

    This has no effect once NumPy has been imported.
    """
    if "OMP_NUM_THREADS" not in os.environ and "numpy" not in sys.modules:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def stay_off_the_gpu() -> None:
    """JAX would start every platform that it has, and a busy GPU would fail it. It is too late once JAX is imported."""
    if "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"


def ended(status: int) -> int:
    """`status`, for `main` to return. If a stop has left a kernel compiling, the process ends here without waiting."""
    if "jaxprune.runtime.compiled" in sys.modules and sys.modules["jaxprune.runtime.compiled"].is_compiling():
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, AttributeError, ValueError):
                stream.flush()
        os._exit(status)
    return status
