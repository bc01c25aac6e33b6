"""The search over long horizons, beside the last release and SARSOP, and for undiscounted goals, beside Storm."""

import gzip
import signal
import sys
import tempfile
from argparse import Namespace
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
from scipy import sparse

import jaxprune
from benchmarks.harness import JAXPRUNE, PROJECT, chosen, header, print_mean, row, run, second_run, timed, verdict
from benchmarks.search import sarsop, span
from benchmarks.study_models import bandit, maintenance, periods

_SECONDS = 10
_ALMOST_ONE = 1 - 1e-7
_SAFELY = 'Pmax=? ["notbad" U "goal"]'
_LABEL = '"(correct = 1)"'
# Each has a property and a time limit.
_GOALS = {
    "refuel-6": (_SAFELY, 60),
    "refuel-8": (_SAFELY, 60),
    "crypt-4": (f"Pmax=? [F {_LABEL}]", 60),
    "maze": ('Rmin=? [F "goal"]', 60),
    "rocks-8": ('Rmin=? [F "goal"]', 60),
    "grid-avoid-10": ('Pmax=? [!"bad" U "goal"]', 120),
    "drone-4-1": (_SAFELY, 120),
    "drone-4-2": (_SAFELY, 120),
    "refuel-20": (_SAFELY, 120),
}
# Files of tests/data/cases, each with its optimum and a tolerance.
_CASES = {"drawers.POMDP": (1.5, 1e-3), "islets.pomdpx": (203.302235, 0.01)}
_STORM_SECONDS = 25
_STORM = """
import sys, stormpy, stormpy.pomdp as pomdp
options = stormpy.io.DirectEncodingParserOptions()
options.build_choice_labeling = True
asked = stormpy.build_model_from_drn(sys.argv[1], options=options), stormpy.parse_property(sys.argv[2])
if sys.argv[3] == "unfolding":
    print(pomdp.verify_with_belief_unfolding(*asked, max_exploration_size=200_000).value)
else:
    print(pomdp.verify_with_belief_discretization(*asked, resolution=4).value)
"""


def horizons(options: Namespace) -> None:
    """time to the gap that --released reaches in 10 s with the step written into the state; SARSOP on the same"""
    header("Model", "Steps", "Bounds", "Known optimum", "Seconds")
    for name, model, steps, optimum in [("periods", periods(), 6, 40.835043), ("bandit", bandit(), 20, 12.363384)]:
        seconds, found = timed(jaxprune.solve, model, horizon=steps, algorithm="search", tolerance=1e-3)
        row(name, steps, span(found.lower_bound, found.upper_bound, 7), str(optimum), seconds)
    cases = {f"maintenance{sizes}": (maintenance(*sizes), 50) for sizes in [(2, 1), (3, 1), (1, 30)]}
    for name in ("hallway", "RockSample_4_4") if options.models else ():
        cases[name] = jaxprune.read_model(options.models / f"{name}.POMDP").with_discount(1), 30
    header("Model", "SARSOP's gap", "Released gap", "Released s", "Our bounds", "Overlap", "jaxprune s", "Sooner")
    speedups = []
    with tempfile.TemporaryDirectory() as folder:
        plain, unrolled = Path(folder, "plain.POMDP"), Path(folder, "unrolled.POMDP")
        for name in chosen(options, cases):
            model, steps = cases[name]
            jaxprune.write_model(model, plain)
            jaxprune.write_model(_with_step_in_state(model, steps), unrolled)
            command = [*JAXPRUNE, "solve", unrolled, "--scope", "start", "--time-limit", _SECONDS, "--json"]
            theirs = second_run(options, command, released=bool(options.released))[1].json
            low, high = sorted(model.sign * theirs[key] for key in ("lower_bound", "upper_bound"))
            flags = "--algorithm", "search", "--horizon", steps, "--tolerance", high - low, "--time-limit", 3 * _SECONDS
            ours = second_run(options, [*JAXPRUNE, "solve", plain, *flags, "--json"])[1].json
            overlap = ours["lower_bound"] <= high + 1e-3 and low - 1e-3 <= ours["upper_bound"]  # by 1 - 1e-7
            peer = np.diff(sarsop(options.pomdpsol, unrolled, _SECONDS)[1:])[0] if options.pomdpsol else "-"
            speedups.append(theirs["seconds"] / ours["seconds"])
            bounds, sooner = span(ours["lower_bound"], ours["upper_bound"]), f"{speedups[-1]:.1f}x"
            row(name, peer, high - low, theirs["seconds"], bounds, verdict(overlap), ours["seconds"], sooner)
    print_mean(speedups)


def horizon_memory(options: Namespace) -> None:
    """memory against the horizon on undiscounted maintenance: in equal time, and to an equal gap for each step"""
    header("Steps", "Until", "Gap", "Seconds", "Peak MB")
    with tempfile.TemporaryDirectory() as folder:
        jaxprune.write_model(maintenance(2).with_discount(1), file := Path(folder, "model.POMDP"))
        for steps, (share, seconds) in product((50, 500), [(1e-9, _SECONDS), (0.25, 3 * _SECONDS)]):
            flags = "--horizon", steps, "--tolerance", share * steps, "--time-limit", seconds
            ours = run([*JAXPRUNE, "solve", file, "--algorithm", "search", *flags, "--json"])
            gap = ours.json["upper_bound"] - ours.json["lower_bound"]
            row(steps, ours.json["status"], gap, ours.seconds, ours.megabytes)


def goals(options: Namespace) -> None:
    """bounds at a discount of 1 or near it: two small cases, and the files of --goals beside Storm's in 25 s each"""
    header("Model", "Known optimum", "Our bounds", "Encloses it", "Status", "jaxprune s")
    for name in chosen(options, _CASES):
        optimum, tolerance = _CASES[name]
        flags = "--scope", "start", "--tolerance", tolerance, "--time-limit", 60, "--json"
        ours = run([*JAXPRUNE, "solve", PROJECT / "tests" / "data" / "cases" / name, *flags])
        low, high = ours.json["lower_bound"], ours.json["upper_bound"]
        encloses = verdict(low - 1e-6 <= optimum <= high + 1e-6)  # it is known to six decimals
        row(name, str(optimum), span(low, high, 9), encloses, ours.json["status"], ours.seconds)
    if not options.goals:
        print("\nThe public models need --goals.")
        return
    header("Model", "Storm", "Our bounds", "Overlap", "Status", "jaxprune s", "MB", "Confirmed")
    with tempfile.TemporaryDirectory() as folder:
        for name in chosen(options, _GOALS):
            (prop, limit), file, saved = _GOALS[name], options.goals / f"{name}.drn", Path(folder, "solution")
            if not file.exists():
                packed, file = gzip.decompress(Path(f"{file}.gz").read_bytes()), Path(folder, file.name)
                file.write_bytes(packed)
            asked = "--prop", prop, "--tolerance", 1e-3, "--time-limit", limit, "--save", saved, "--json"
            ours = run([*JAXPRUNE, "solve", file, *asked])
            low, high = ours.json["lower_bound"], ours.json["upper_bound"]
            audit = run([*JAXPRUNE, "verify", file, saved, "--prop", prop, "--json"]).json["confirmed"]
            renamed = Path(folder, "renamed.drn")  # Storm cannot parse the label of crypt-4 in a property
            renamed.write_text(file.read_text().replace(_LABEL, "goal"))
            least, most = _storm(renamed, prop.replace(_LABEL, '"goal"')) if find_spec("stormpy") else (-np.inf, np.inf)
            overlap = verdict(low <= most + 1e-5 and least - 1e-5 <= high)  # Storm iterates to 1e-6
            ending = ours.json["status"], ours.seconds, ours.megabytes
            row(name, span(least, most), span(low, high), overlap, *ending, verdict(audit))


def _storm(file: Path, prop: str) -> tuple[float, float]:
    """Its bounds by unfolding the beliefs and by a grid. One that takes too long is infinite."""
    side, bounds = 1 if "max" in prop else -1, []
    for method, missing in (("unfolding", -side * np.inf), ("grid", side * np.inf)):
        done = run([sys.executable, "-c", _STORM, file, prop, method], stop=(_STORM_SECONDS, signal.SIGTERM))
        bounds.append(missing if done.status else float(done.output.split()[-1]))
    return (bounds[0], bounds[1]) if side > 0 else (bounds[1], bounds[0])


def _with_step_in_state(model: jaxprune.POMDP, steps: int) -> jaxprune.POMDP:
    """With rewards, a discount below 1, and one more state for the end."""
    size = steps * model.num_states
    ending = sparse.csr_array(np.arange(size)[:, None] >= size - model.num_states)
    moves = [
        sparse.bmat([[sparse.kron(sparse.eye(steps, k=1), matrix.tocsr()), ending], [None, sparse.eye(1)]])
        for matrix in model.transitions
    ]
    signs = [sparse.vstack([*[seen.tocsr()] * steps, sparse.eye(1, seen.shape[1])]) for seen in model.likelihoods]
    rewards = np.pad(np.tile(model.signed_rewards, steps), [(0, 0), (0, 1)])
    start = np.pad(model.start, (0, size + 1 - model.num_states))
    return jaxprune.POMDP(moves, signs, rewards, min(model.discount, _ALMOST_ONE), start)
