"""What can be shown of a GPU without one: that its shapes are right and compile, and how often it would wait."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from benchmarks.harness import chosen, header, model_files, row, run, side, verdict

_JOBS = Path(__file__).with_name("rehearsal_jobs.py")
_COMPARED = ["sphere", "solve", "small sets"]  # an earlier version can run these too
_OTHERS = ["search", "dense", "wide", "published", "controller"]


def rehearse(options: Namespace) -> None:
    """a GPU's shapes on the CPU, with every wait counted, and each kernel compiled for an H100 (needs jax[cuda13])"""
    columns = "Right", "Launches", "Fetches", "Loop predicates", "Waits", "Released waits"
    header("Job", *columns, "Kernels for an H100", "Longest compilation s", "Most MB")
    every_model, compiled = Namespace(models=options.models, only=None), set()
    with model_files(every_model, {"4x5x2.95": 7}, {"maze 2 3": 4}) as ((_, file, horizon),):
        for name in chosen(options, _COMPARED + _OTHERS):
            arguments = [name, str(file), horizon, options.seed]
            ours = _job(options, arguments, released=False)
            theirs = _job(options, arguments, released=True) if options.released and name in _COMPARED else None
            waits = [done["fetches"] + done["predicates"] if done else "-" for done in (ours, theirs)]
            names, seconds, megabytes = zip(*ours["h100"], strict=True) if ours["h100"] else ((), ["-"], ["-"])
            counts = ours["launches"], ours["fetches"], ours["predicates"], *waits
            row(ours["title"], verdict(ours["right"]), *counts, len(names), max(seconds), max(megabytes))
            assert ours["right"], f"{name} gave a wrong answer"
            compiled.update(names)
    print(
        f"\nCompiled for an H100: {', '.join(sorted(compiled))}." if compiled else "\nInstall jax[cuda13] to compile."
    )


def _job(options: Namespace, arguments: list, released: bool) -> dict:
    with side(options, released) as variables:
        command = [sys.executable, "-P", _JOBS, json.dumps([*arguments, released])]
        return run(command, **variables | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}).json
