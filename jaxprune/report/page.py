"""The report: one HTML page with no script and nothing to fetch."""

from functools import partial
from typing import Any

from jaxprune import __version__
from jaxprune.atomic import FilePath, atomic_write
from jaxprune.policy.mixture import Mixture, TradeOff
from jaxprune.policy.solution import Solution
from jaxprune.policy.stochastic import Controller
from jaxprune.report import budgets, controller, policy, progress, summary, value_function
from jaxprune.report.graph import Excerpt, Key, Link, Node, busiest_nodes
from jaxprune.report.style import ACCENT, INK, MUTED, RULE, Result, horizon_of, named, policy_of, require_matplotlib
from jaxprune.report.summary import percent, table, text
from jaxprune.report.svg import inline_svg
from jaxprune.wording import count

_DRAWN_POLICIES = 4
_LISTED_NODES = 200
_LISTED_OBSERVATIONS = 8
_LISTED_LINKS = 40
_STYLE = f"""
:root {{ color-scheme: light; --ink: {INK}; --muted: {MUTED}; --rule: {RULE}; --accent: {ACCENT} }}
body {{ margin: 0; background: #f4f6f8; color: var(--ink); font: 15px/1.5 system-ui, sans-serif }}
main {{ max-width: 1000px; margin: auto; padding: 24px 16px; overflow-wrap: anywhere }}
h1 {{ margin: 0; font-size: 28px; line-height: 1.2 }}
h2 {{ margin: 0 0 4px; font-size: 18px }}
p {{ margin: 6px 0 12px }}
a {{ color: var(--accent) }}
section {{ margin: 16px 0; padding: 20px 24px; background: white; border: 1px solid var(--rule); border-radius: 10px }}
#answer > p:first-child {{ margin-top: 0; font-size: 17px }}
.note, dt, th, footer {{ color: var(--muted); font-size: 13.5px; font-weight: normal }}
.stopped {{ padding: 10px 14px; background: #fff6e5; border-left: 4px solid #dd7a14; border-radius: 4px }}
dl {{ display: flex; flex-wrap: wrap; gap: 10px; margin: 14px 0 }}
dl div {{ flex: 1 1 auto; min-width: 110px; padding: 10px 14px; background: #f4f6f8; border-radius: 8px }}
dd {{ margin: 0; font-size: 22px; font-weight: 600 }}
figure {{ margin: 0; overflow-x: auto; text-align: center }}
svg {{ max-width: 100%; stroke-linejoin: round }}
svg text {{ font-family: "DejaVu Sans", Verdana, sans-serif !important }}
.wide svg {{ min-width: min(640px, 180%) }}
table {{ width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }}
th, td {{ padding: 5px 16px 5px 0; border-bottom: 1px solid var(--rule); text-align: left; vertical-align: top }}
tr:has(:target) {{ background: #fff6e5 }}
.nodes td:not(:last-child) {{ white-space: nowrap }}
.nodes th {{ overflow-wrap: normal }}
details {{ margin-top: 10px; overflow-x: auto }}
summary {{ color: var(--accent); cursor: pointer }}
@media print {{ body {{ background: none }} section {{ break-inside: avoid }} }}
"""


def write_report(
    solution: Result | Mixture | TradeOff, path: FilePath, *, title: str | None = None, between: Any = None
) -> None:
    """Write one self-contained HTML page about a solution, a controller, a mixture or a trade-off.

    `between` is as in `plot_value_function`.
    """
    require_matplotlib()
    if isinstance(solution, Mixture | TradeOff):
        kind, horizon_asked = "mixture" if isinstance(solution, Mixture) else "trade-off", solution.policies[0].horizon
        answer, parts = (
            _ended(budgets.answer(solution), budgets.ending(solution), solution.status),
            _priced(solution, between),
        )
    else:
        policy_of(solution)
        kind, horizon_asked = "controller" if isinstance(solution, Controller) else "solution", horizon_of(solution)
        answer, parts = (
            _answer(solution),
            [
                (
                    "bounds",
                    "Value over time" if isinstance(solution, Controller) else "Bounds over time",
                    _bounds(solution),
                ),
                ("value", "Value function", _value_function(solution, between)),
                ("policy", "Action by step and belief", _policy(solution, between, "policy")),
                ("controller", "Controller", _controller(solution)),
                ("iterations", "Vectors and error per iteration", _iterations(solution)),
                ("time", "Where the time went", _time(solution)),
            ],
        )
    model, heading = solution.model, text(title or f"POMDP {kind}")
    sizes = map(
        count, (model.num_states, model.num_actions, model.num_observations), ("state", "action", "observation")
    )
    horizon = "no horizon" if horizon_asked is None else f"horizon {horizon_asked:,}"
    sections = "\n".join(f'<section id="{name}"><h2>{head}</h2>{body}</section>' for name, head, body in parts if body)
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{heading}</title>
<style>{_STYLE}</style>
</head>
<body>
<main>
<h1>{heading}</h1>
<p class="note">{" · ".join([*sizes, f"discount {model.discount:.10g}", horizon])}</p>
<section id="answer">{answer}</section>
{sections}
<footer>Written by jaxprune {__version__}</footer>
</main>
</body>
</html>
"""
    with atomic_write(path, binary=True) as file:
        file.write(page.encode())


def _answer(solution: Result) -> str:
    tiles = "".join(f"<div><dt>{name}</dt><dd>{number}</dd></div>" for name, number in summary.figures(solution))
    opening = _ended(summary.answer(solution), summary.ending(solution), solution.status)
    return f"{opening}<dl>{tiles}</dl>{summary.action_table(solution)}"


def _ended(answer: str, ending: str, status: str) -> str:
    return f'{answer}<p class="{"note" if status in ("converged", "horizon") else "stopped"}">{ending}</p>'


def _priced(result: Mixture | TradeOff, between: Any) -> list[tuple[str, str, str]]:
    """The sections of a mixture or of a trade-off, each with its name and its heading."""
    if isinstance(result, TradeOff):
        note = "Each dot is a policy, and a mixture of two neighbours earns the line between them."
        svg = inline_svg(partial(budgets.plot_trade_off, result), budgets.SIZE, "curve", note)
        listed = f"<details><summary>Table of the policies</summary>{budgets.policy_table(result)}</details>"
        return [("curve", "Trade-off", f'{_note(note)}<figure class="wide">{svg}</figure>{listed}')]
    note = "Draw one before the first step, and follow its graph. The budgets hold on average, and not in every run."
    parts = [
        ("budgets", "Budgets", budgets.budget_table(result)),
        ("policies", "Policies", _note(note) + budgets.policy_table(result)),
    ]
    for number, each in enumerate(result.policies[:_DRAWN_POLICIES]):
        body = _policy(each, between, f"policy{number}") + _controller(each, f"graph{number}")
        parts.append((f"policy-{number}", f"Policy {number}", body))
    return parts


def _policy(solution: Result, between: Any, name: str) -> str:
    if not isinstance(solution, Solution) or solution.horizon is None or solution.iterations < 2:
        return ""
    _, by_step = policy.thresholds_by_step(solution, between)
    if len({action for _, actions in by_step.values() for action in actions.tolist()}) < 2 and between is None:
        return ""
    note = "The best action at each step, along one line through the beliefs."
    note += " Far from the beliefs that the start leads to, the optimum may differ." * solution.about_start
    plot = partial(policy.plot_policy, solution, between=between, log=policy.needs_log(by_step))
    listed = f"<details><summary>Table of the thresholds</summary>{policy.threshold_table(solution, by_step)}</details>"
    return f'{_note(note)}<figure class="wide">{inline_svg(plot, policy.SIZE, name, note)}</figure>{listed}'


def _bounds(solution: Result) -> str:
    if isinstance(solution, Controller):
        note = "Each step is a change that an exact evaluation confirmed."
    elif (solution.horizon is None or solution.solved_by == "search") and summary.shows_interval(solution):
        earned = "upper" if solution.model.cost else "lower"
        note = "The optimum at the start belief lies between the lines, wherever the solve had stopped."
        note += f" The policy earns the {earned} one." * (solution.solved_by == "search")
    else:
        return ""
    if len(solution.history if isinstance(solution, Controller) else solution.bounds_history) < 2:
        return ""
    svg = inline_svg(partial(progress.plot_bounds, solution), progress.WIDE, "bounds", note)
    return f'{_note(note)}<figure class="wide">{svg}</figure>'


def _value_function(solution: Result, between: Any) -> str:
    states, kind = solution.model.num_states, "expected cost" if solution.model.cost else "value"
    if between is None and value_function.shows_triangle(solution):
        note = f"Every belief is a point of the triangle. Colours give the best action, and lines join equal {kind}s."
    elif between is None and states <= 2:
        note = f"The {kind} at every belief, coloured by the best action. Each thin line is one vector."
    else:
        note = f"The {kind} along one line through the beliefs over {count(states, 'state')}, by best action."
        if between is None:
            note += " Its ends are two states that it pays to tell apart."
    if isinstance(solution, Controller):
        note += " It is that of the best node to begin in, with that node's likeliest action."
    elif solution.about_start:
        note += " The solve was about the start belief, so elsewhere the optimum may be much better."
    plot = partial(value_function.plot_value_function, solution, between=between)
    figure = f'{_note(note)}<figure class="wide">{inline_svg(plot, value_function.SIZE, "value", note)}</figure>'
    if horizon_of(solution) is not None or (between is None and value_function.shows_triangle(solution)):
        return figure
    line = value_function.telling_edge(solution) if between is None else between
    listed = policy.threshold_table(solution, policy.thresholds_by_step(solution, line)[1])
    return f"{figure}<details><summary>Table of the thresholds</summary>{listed}</details>"


def _controller(solution: Result, name: str = "") -> str:
    graph = busiest_nodes(solution, _LISTED_NODES)
    if not graph.nodes:
        return _note("No backup finished, so there is no decision to draw.")
    drawing = controller.arrange(solution.model, graph.nodes[: controller.NODES])
    note = (
        "Take the action in the box, then follow the arrow of what you observe. Thicker arrows are busier. "
        f"{'' if graph.is_whole else 'At least '}{count(graph.reachable, 'node')} can be reached from the start."
    )
    if any(len(node.actions) > 1 or any(link.chance < 1 for link in node.links) for node in drawing.nodes):
        note += " A percentage is the chance of drawing that action, or that arrow."
    if graph.reachable > len(drawing.nodes):
        share = int(100 * sum(node.share for node in drawing.nodes))
        note += f" {len(drawing.nodes)} are drawn"
        note += f", and they make at least {share}% of the decisions." if share else "."
    if any(drawing.hidden_links):
        note += " A dashed box marked +N has N more links, which the table lists."
    svg = inline_svg(partial(controller.draw, solution, drawing), drawing.inches, name or "graph", "The policy graph")
    wide = ' class="wide"' if drawing.inches[0] > 6.4 else ""
    return f"{_note(note)}<figure{wide}>{svg}</figure>{_node_table(solution, graph, name)}"


def _node_table(solution: Result, graph: Excerpt, prefix: str) -> str:
    listed = {node.key for node in graph.nodes}

    def anchor(key: Key) -> str:
        return f"{prefix}node-{key[0]}-{key[1]}"

    def chances(html: str, chance: float) -> str:
        return html if chance == 1 else f"{html}&nbsp;({text(percent(chance))})"

    def describe(node: Node, link: Link) -> str:
        names = [text(solution.model.observation_names[seen], 60) for seen in link.observations[:_LISTED_OBSERVATIONS]]
        if len(link.observations) > len(names):
            names.append(f"and {count(len(link.observations) - len(names), 'other')}")
        target = controller.node_name(solution, link.target)
        if link.target in listed:
            target = f'<a href="#{anchor(link.target)}">{target}</a>'
        after = f"{text(named(solution.model.action_names[link.action], 'action', 60))}: " * (len(node.actions) > 1)
        return f"{after}{', '.join(names)}&nbsp;→&nbsp;{chances(target, link.chance)}"

    def typical(node: Node) -> str:
        states = [(named(solution.model.state_names[state], "state", 40), chance) for state, chance in node.states]
        return "<br>".join(text(f"{name} {percent(chance)}") for name, chance in states)

    rows = [
        (
            f'<span id="{anchor(node.key)}">{controller.node_name(solution, node.key)}</span>',
            "<br>".join(chances(summary.action_html(solution, action), chance) for action, chance in node.actions),
            f"{node.share:.1%}",
            typical(node),
            "; ".join(describe(node, link) for link in node.links[:_LISTED_LINKS])
            + f"; and {count(len(node.links) - _LISTED_LINKS, 'more link')}" * (len(node.links) > _LISTED_LINKS)
            or ("the end" if node.key[0] == 0 and horizon_of(solution) else "not followed"),
        )
        for node in graph.nodes
    ]
    which = (
        "every reachable node"
        if len(rows) == graph.reachable and graph.is_whole
        else f"the {len(rows)} most visited nodes"
    )
    share = (
        "Discounted share, at least"
        if horizon_of(solution) is None and solution.model.discount < 1
        else "Share of decisions"
    )
    headings = "Node", "Action", share, "Typical belief", "Next"
    return f'<details class="nodes"><summary>Table of {which}</summary>{table(headings, rows)}</details>'


def _iterations(solution: Result) -> str:
    if not isinstance(solution, Solution) or not solution.history or solution.solved_by == "search":
        return ""
    note = f"One iteration is one exact backup. Epsilon is {solution.epsilon:g}"
    if solution.horizon is None and solution.tolerance is not None:
        note += f" and the tolerance is {solution.tolerance:g}"
    if solution.resumed_from is not None:
        note += f". The solve was resumed after iteration {solution.resumed_from:,}"
    vectors = inline_svg(partial(progress.plot_vector_counts, solution), progress.SIZE, "vectors", "Vectors")
    errors = ""
    if progress.has_error_curve(solution) and not solution.about_start:
        errors = inline_svg(partial(progress.plot_error, solution), progress.SIZE, "error", "Error bound")
    return f"{_note(note + '.')}<figure>{vectors} {errors}</figure>"


def _time(solution: Result) -> str:
    stats = solution.stats
    test, kept = ("node LP", "nodes") if isinstance(solution, Controller) else ("dominance test", "vectors")
    note = f"{summary.duration(solution.seconds)} on {text(stats.device)}"
    note += f", with {count(stats.tests, test)}." if stats.tests else "."
    if stats.undecided:
        note += f" {stats.undecided:,} stayed undecided, and their {kept} were kept."
    if not stats.seconds_by:
        return ""
    size = 9.2, 1.1 + 0.24 * len(stats.seconds_by)
    svg = inline_svg(partial(progress.plot_time, solution), size, "time", "Seconds by kind of work")
    return f'{_note(note)}<figure class="wide">{svg}</figure>'


def _note(html: str) -> str:
    return f'<p class="note">{html}</p>'
