"""Exact value iteration on the reachable faces, beside the whole simplex."""

import os
from argparse import Namespace

from benchmarks.harness import JAXPRUNE, cold_and_warm, header, model_files, row


def against_the_whole_simplex(options: Namespace) -> None:
    """scope start with a horizon, beside scope all (of `--released`, if given); whole processes, second run"""
    header("Model", "Scope", "Value", "Bound at the start", "Vectors", "Seconds", "Speed-up")
    with model_files(options, {"RockSample_4_4": (1.5, 7)}, {"rock_sample 4 4": (1.5, 7)}) as cases:
        for name, file, (epsilon, horizon) in cases:
            words = ["solve", file, "--epsilon", epsilon, "--horizon", horizon, "--json"]
            whole = cold_and_warm([*_command(options), *words])[1]
            faces = cold_and_warm([*JAXPRUNE, *words, "--scope", "start"])[1]
            width = faces.json["upper_bound"] - faces.json["lower_bound"]
            for scope, done, bound in (("all", whole, whole.json["error_bound"]), ("start", faces, width)):
                value, vectors = f"{done.json['value']:.4f}", done.json["vectors"]
                row(name, scope, value, bound, vectors, done.seconds, whole.seconds / done.seconds)


def _command(options: Namespace) -> list[str]:
    if options.released is None:
        return JAXPRUNE
    # -P keeps the working folder, which holds this version, off the path.
    return ["env", f"PYTHONPATH={os.path.abspath(options.released)}", JAXPRUNE[0], "-P", *JAXPRUNE[1:]]
