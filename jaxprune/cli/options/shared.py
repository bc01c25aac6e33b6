"""Options that several commands have."""

from argparse import Action, ArgumentParser, Namespace
from typing import Any

from jaxprune.cli.options.values import counting, fraction, nonnegative, path, whole

METHODS = ("auto", "lark", "ws", "iws", "new")


class _Joined(Action):
    """A list with commas, which may also be given in parts."""

    def __call__(self, parser: ArgumentParser, options: Namespace, value: Any, flag: str | None = None) -> None:
        earlier = getattr(options, self.dest)
        setattr(options, self.dest, value if earlier is None else f"{earlier},{value}")


def add_model(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model", type=path, metavar="MODEL", help="a .POMDP, .pomdpx, .drn or .prism file, plain or gzipped"
    )
    add_model_options(parser)


def add_model_and_policy(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("policy", type=path, metavar="POLICY", help=".alpha, .policy, or a file from solve --save")


def add_model_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading a model").add_argument
    add("--discount", type=fraction, metavar="G", help="use this discount instead of the file's")
    add("--normalize", action="store_true", help="rescale rows of probabilities that do not sum to 1")
    add("--goal", action=_Joined, metavar="STATE,...", help="maximise the probability of reaching one of these states")
    add("--avoid", action=_Joined, metavar="STATE,...", help="before any of these")
    add("--prop", metavar="PROPERTY", help="""or optimise a property, such as 'Rmin=? [F "goal"]'""")
    add("--constants", action=_Joined, metavar="N=4,...", help="the undefined constants of a PRISM program")


def add_pruning(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("pruning").add_argument
    add("--epsilon", type=nonnegative, default=0.0, metavar="E", help="value one pruning step may lose (default: 0)")
    add("--method", choices=METHODS, default="auto", help="the dominance test (default: auto, the fastest)")


def add_device(add: Any) -> None:
    add("--device", choices=("cpu", "gpu"), help="where to compute (default: the best there is)")


def add_hardware(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("devices and machines").add_argument
    add_device(add)
    add("--distributed", action="store_true", help="share the work between the processes of a Slurm or MPI job")
    add("--coordinator", metavar="HOST:PORT", help="or between processes started by hand: the address of process 0")
    add("--processes", type=counting, metavar="N", help="how many there are")
    add("--process-id", type=whole, metavar="I", help="which one this is, from 0")


def add_output(parser: ArgumentParser, json: bool = True) -> Any:
    add = parser.add_argument_group("output").add_argument
    if json:
        add("--json", action="store_true", help="print the result as one JSON object")
    add("-q", "--quiet", action="store_true", help="print no progress and no summary")
    return add
