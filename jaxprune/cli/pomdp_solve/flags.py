"""pomdp-solve's command line. docs/pomdp-solve.md says what becomes of each flag."""

from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable, Sequence
from typing import Any

from jaxprune.cli.options.values import counting, fraction, nonnegative, path, whole
from jaxprune.errors import InputError


def _boolean(text: str) -> bool:
    return _one_of("true", "false")(text.lower()) == "true"  # R writes TRUE


def _one_of(*choices: str, **refusals: str) -> Callable[[str], str]:
    def choose(text: str) -> str:
        if text in refusals:
            raise ArgumentTypeError(f"{text} is not offered: {refusals[text]}")
        if text not in choices:
            raise ArgumentTypeError(f"must be one of {', '.join(choices)}, but is {text!r}")
        return text

    return choose


_method = _one_of(
    *("incprune", "witness", "twopass", "enum", "linsup", "grid"),
    mcgs="pomdp-solve never finished it. Use grid, or incprune with -epsilon",
)
_grid_type = _one_of("initial", "search", "simplex", "pairwise", "file")
_purge = _one_of("none", "domonly", "normal_prune", "epsilon_prune")
_variation = _one_of("normal", "zlz", "adjustable_epsilon", fixed_soln_size="use -epsilon for a smaller solution")

# name: (reader, default, placeholder, meaning)
HONOURED: dict[str, tuple[Callable[[str], Any], Any, str, str]] = {
    "pomdp": (path, None, "FILE", "the model (required)"),
    "o": (path, None, "PREFIX", "write PREFIX.alpha and PREFIX.pg (default: the model's name and the process id)"),
    "horizon": (counting, None, "N", "the most epochs to run"),
    "discount": (fraction, None, "G", "use this discount instead of the file's"),
    "terminal_values": (path, None, "FILE", "an .alpha file to start from"),
    "method": (_method, "incprune", "NAME", "incprune, witness, twopass, enum or linsup (exact), or grid"),
    "epsilon": (nonnegative, 1e-9, "E", "value one pruning step may lose; up to 1e-9, the default, means exact"),
    "prune_epsilon": (nonnegative, 1e-9, "E", "value that a purge may lose if its flag is epsilon_prune"),
    "proj_purge": (_purge, "normal_prune", "NAME", "with epsilon_prune: each projection may lose that"),
    "q_purge": (_purge, "normal_prune", "NAME", "or the result of incprune, witness or twopass"),
    "enum_purge": (_purge, "normal_prune", "NAME", "or that of enum"),
    "fg_purge": (_purge, "normal_prune", "NAME", "or that of grid"),
    "vi_variation": (_variation, "normal", "NAME", "adjustable_epsilon lowers epsilon as the sets settle"),
    "start_epsilon": (nonnegative, 0.0, "E", "from this"),
    "end_epsilon": (nonnegative, 0.0, "E", "until it is at most this"),
    "epsilon_adjust": (nonnegative, 0.0, "F", "dividing it by this each time"),
    "history_length": (whole, 0, "N", "that the sizes of the last N epochs"),
    "history_delta": (whole, 0, "N", "differ by at most this"),
    "stop_criteria": (_one_of("weak", "bellman", "exact"), "weak", "NAME", "weak (the default), bellman or exact"),
    "stop_delta": (nonnegative, 1e-9, "D", "stop when err <= D (1 - G) / (2 G) (default: 1e-9)"),
    "save_all": (_boolean, False, "[true|false]", "also write PREFIX.alphaN and PREFIX.pgN for every epoch"),
    "save_penultimate": (_boolean, False, "[true|false]", "also write the last epoch but one, as PREFIX.prev.alpha"),
    "fg_type": (_grid_type, "initial", "NAME", "the grid: initial (the default), search, simplex, pairwise or file"),
    "fg_points": (whole, 10_000, "N", "the most beliefs in an initial or search grid (default: 10000)"),
    "fg_epsilon": (nonnegative, 1e-9, "E", "the resolution at which its beliefs must differ (default: 1e-9)"),
    "fg_save": (_boolean, False, "[true|false]", "write the grid as PREFIX.belief"),
    "grid_filename": (path, None, "FILE", "the beliefs of -fg_type file, one on each line"),
    "time_limit": (nonnegative, 0, "SECONDS", "stop then, and write the last complete epoch"),
    "memory_limit": (whole, 0, "BYTES", "the same for memory"),
    "stdout": (path, None, "FILE", "send the report there"),
    "f": (path, None, "FILE", "read more flags from its `name = value` lines"),
}

# These only steer how pomdp-solve gets to its answer. Their values are checked, and then not used.
IGNORED: dict[str, Callable[[str], Any]] = {
    "inc_prune": _one_of("normal", "restricted_region", "generalized"),
    **dict.fromkeys(["dom_check", "witness_points", "stat_summary", "fg_nonneg_rewards", "force_rounding"], _boolean),
    **dict.fromkeys(["lp_epsilon", "max_soln_size"], nonnegative),
    **dict.fromkeys(["alg_rand", "prune_rand"], whole),
    **dict.fromkeys(["mcgs_traj_length", "mcgs_num_traj", "mcgs_traj_iter_count", "mcgs_prune_freq"], whole),
    **dict.fromkeys(["rand_seed", "verbose"], str),
}

_READERS = {name: flag[0] for name, flag in HONOURED.items()} | IGNORED


def usage(for_r: bool) -> list[str]:
    return [
        f"usage: jaxprune-pomdp-solve{'-r' * for_r} -pomdp FILE [-flag value ...]",
        "",
        "Plain value iteration with pomdp-solve's flags, files and stopping rules.",
        *["As in R's fork, the process id in the default prefix is 0, and a time limit exits with 0."] * for_r,
        "",
        *(f"  {f'-{name} {placeholder}':<32}{meaning}" for name, (_, _, placeholder, meaning) in HONOURED.items()),
        "",
        "Flags that only tune pomdp-solve's internals, such as -inc_prune and -dom_check, are accepted.",
    ]


def parse_flags(arguments: Sequence[str]) -> Namespace:
    """The value of each honoured flag. The command line wins over the file of `-f`."""
    given = _from_command_line(arguments)
    if "f" in given:
        given = _from_file(given["f"]) | given
    if "pomdp" not in given:
        raise InputError("name the model with -pomdp FILE (see `jaxprune-pomdp-solve -h`)")
    if given.get("method") == "grid" and (given.get("fg_type") == "file") != ("grid_filename" in given):
        raise InputError("-fg_type file and -grid_filename FILE go together")
    return Namespace(**{name: given.get(name, flag[1]) for name, flag in HONOURED.items()})


def _from_command_line(arguments: Sequence[str]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    words = list(arguments)
    while words:
        word = words.pop(0)
        if not _is_flag(word):
            raise InputError(f"expected a flag such as -pomdp, but found {word!r}")
        _add(given, word[1:], words.pop(0) if words and not _is_flag(words[0]) else None)
    return given


def _is_flag(word: str) -> bool:
    return word.startswith("-") and word.lstrip("-")[:1].isalpha()


def _from_file(name: str) -> dict[str, Any]:
    try:
        with open(name, encoding="utf-8-sig", errors="surrogateescape") as file:
            lines = list(file)
    except OSError as error:
        raise InputError(f"cannot read the flags in {name}: {error.strerror}") from None
    given: dict[str, Any] = {}
    for number, line in enumerate(lines, 1):
        flag, equals, text = (part.strip() for part in line.partition("#")[0].partition("="))
        try:
            if (flag and not equals) or "\0" in text:
                raise InputError("expected `name = value`")
            if text:  # pomdp-solve lists a flag that is not set with nothing after the sign
                _add(given, flag, text)
        except InputError as error:
            raise InputError(f"{name}, line {number}: {error}") from None
    return given


def _add(given: dict[str, Any], name: str, text: str | None) -> None:
    if name not in _READERS:
        from difflib import get_close_matches

        hint = "".join(f"; did you mean -{near}?" for near in get_close_matches(name.lower(), _READERS, 1))
        raise InputError(f"unknown flag -{name}{hint}")
    if name in given:
        raise InputError(f"-{name} is given twice")
    if text is None and _READERS[name] is not _boolean:
        raise InputError(f"-{name} needs a value")
    try:
        given[name] = _READERS[name]("true" if text is None else text)
    except ArgumentTypeError as error:
        raise InputError(f"-{name} {error}") from None
