"""What the plots share: the check for Matplotlib, colours, and names that stay text."""

from collections.abc import Iterable
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from jaxprune.errors import InputError
from jaxprune.model.pomdp import POMDP
from jaxprune.policy.solution import Solution
from jaxprune.policy.stochastic import Controller
from jaxprune.policy.vectors import Policy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Result = Solution | Controller

INK, MUTED, RULE, ACCENT = "#1c2430", "#5d6877", "#dfe3e8", "#2b6cb0"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # for any text that holds a name

_ACTION_COLOURS = (
    *("#2b6cb0", "#dd7a14", "#1a9670", "#c8405a", "#7d5bbe", "#9a7b12", "#2ba3c7", "#c25fb0"),
    *("#5f8a1e", "#8a5a44", "#3b3f99", "#667085", "#e0552b", "#0f6a6a", "#8f2d6b", "#b3a100"),
)
_LEGEND_ENTRIES = 12


def require_matplotlib() -> None:
    """Raise an `InputError` that says what to install, unless plots can be drawn."""
    if find_spec("matplotlib") is None:
        raise InputError(
            "reports and plots need Matplotlib, which is not installed. Install jaxprune's extra `plot`: run "
            '`pip install ".[plot]"` in the jaxprune folder, or `pip install matplotlib`'
        )


def policy_of(result: Result) -> Policy:
    """The vectors that decide first, with their actions."""
    if not isinstance(result, Solution | Controller):
        hint = "; plot one of its `policies`" * hasattr(result, "policies")
        raise InputError(f"a report shows a Solution or a Controller, but was given a {type(result).__name__}{hint}")
    return result.likeliest if isinstance(result, Controller) else result.policy


def horizon_of(result: Result) -> int | None:
    return None if isinstance(result, Controller) else result.horizon


def axes_or_new(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    """`ax`, or the axes of a new pyplot figure of `size` inches."""
    if ax is not None:
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def action_colour(action: int) -> str:
    return _ACTION_COLOURS[action % len(_ACTION_COLOURS)]


def tint(colour: str, strength: float) -> str:
    """`colour` thinned with white."""
    return "#" + "".join(f"{round(255 - strength * (255 - channel)):02x}" for channel in bytes.fromhex(colour[1:]))


def printable(name: str, longest: int | None = None) -> str:
    """`name` with control characters made visible, and cut in the middle if it is too long, since ends often differ."""
    text = "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in name)
    if longest is None or len(text) <= longest:
        return text
    tail = longest // 3
    return f"{text[: longest - tail - 1]}…{text[-tail:]}"


def named(name: str, kind: str, longest: int | None = None) -> str:
    """A printable name that can stand alone: a bare number becomes "state 3"."""
    return printable(f"{kind} {name}" if name.isdigit() else name, longest)


def tidy(ax: "Axes", grid: Any = "y") -> None:
    """Quiet axes, so that the data stands out."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(MUTED)
    ax.tick_params(which="both", colors=MUTED)
    ax.grid(axis=grid, color=RULE, linewidth=0.7)
    ax.set_axisbelow(True)


def say(ax: "Axes", message: str) -> "Axes":
    """Fill the axes with the reason why there is nothing to plot."""
    ax.set_axis_off()
    ax.text(0.5, 0.5, message, ha="center", va="center", color=MUTED, transform=ax.transAxes)
    return ax


def action_legend(ax: "Axes", model: POMDP, actions: Iterable[int], strength: float = 1.0) -> None:
    """A key to the colours of `actions`, to the right of the axes."""
    from matplotlib.patches import Patch

    used = sorted(set(actions))
    shown = used[:_LEGEND_ENTRIES]
    title = "Best action" if shown == used else f"Best action ({len(shown)} of {len(used)})"
    patches = [Patch(color=tint(action_colour(action), strength)) for action in shown]
    # The names are set afterwards, because a legend skips labels that begin with an underscore.
    legend = ax.legend(
        patches, ["name"] * len(shown), title=title, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False
    )
    legend.set_alignment("left")
    for text, action in zip(legend.get_texts(), shown, strict=True):
        text.set(text=named(model.action_names[action], "action", 24), **PLAIN)
