"""Exact value iteration on the reachable faces, beside the whole simplex."""

from argparse import Namespace

from benchmarks.harness import JAXPRUNE, header, model_files, row, second_run


def against_the_whole_simplex(options: Namespace) -> None:
    """scope start with a horizon, beside scope all (of `--released`, if given); whole processes, second run"""
    header("Model", "Scope", "Value", "Bound at the start", "Vectors", "Seconds", "Speed-up")
    with model_files(options, {"RockSample_4_4": (1.5, 7)}, {"rock_sample 4 4": (1.5, 7)}) as cases:
        for name, file, (epsilon, horizon) in cases:
            words = ["solve", file, "--epsilon", epsilon, "--horizon", horizon, "--json"]
            whole = second_run(options, [*JAXPRUNE, *words], released=bool(options.released))[1]
            faces = second_run(options, [*JAXPRUNE, *words, "--scope", "start"])[1]
            width = faces.json["upper_bound"] - faces.json["lower_bound"]
            for scope, done, bound in (("all", whole, whole.json["error_bound"]), ("start", faces, width)):
                value, vectors = f"{done.json['value']:.4f}", done.json["vectors"]
                row(name, scope, value, bound, vectors, done.seconds, whole.seconds / done.seconds)
