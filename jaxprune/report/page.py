"""The report: one HTML page with no script and nothing to fetch."""

from functools import partial
from typing import Any

from jaxprune import __version__
from jaxprune.atomic import FilePath, atomic_write
from jaxprune.policy.solution import Solution
from jaxprune.report import controller, progress, summary, value_function
from jaxprune.report.graph import Excerpt, Key, Link, busiest_nodes
from jaxprune.report.style import ACCENT, INK, MUTED, RULE, require_matplotlib
from jaxprune.report.summary import count, table, text
from jaxprune.report.svg import inline_svg

_LISTED_NODES = 200
_LISTED_OBSERVATIONS = 8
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
dl div {{ flex: 1 0 140px; padding: 10px 14px; background: #f4f6f8; border-radius: 8px }}
dd {{ margin: 0; font-size: 22px; font-weight: 600 }}
figure {{ margin: 0; overflow-x: auto; text-align: center }}
svg {{ max-width: 100%; stroke-linejoin: round }}
svg text {{ font-family: "DejaVu Sans", Verdana, sans-serif !important }}
.wide svg {{ min-width: min(640px, 180%) }}
table {{ width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }}
th, td {{ padding: 5px 16px 5px 0; border-bottom: 1px solid var(--rule); text-align: left; vertical-align: top }}
tr:has(:target) {{ background: #fff6e5 }}
#controller td:not(:last-child) {{ white-space: nowrap }}
details {{ margin-top: 10px; overflow-x: auto }}
summary {{ color: var(--accent); cursor: pointer }}
@media print {{ body {{ background: none }} section {{ break-inside: avoid }} }}
"""


def write_report(solution: Solution, path: FilePath, *, title: str | None = None, between: Any = None) -> None:
    """Write one self-contained HTML page about `solution`. `between` is as in `plot_value_function`."""
    require_matplotlib()
    model, heading = solution.model, text(title or "POMDP solution")
    sizes = map(
        count, (model.num_states, model.num_actions, model.num_observations), ("state", "action", "observation")
    )
    horizon = "no horizon" if solution.horizon is None else f"horizon {solution.horizon:,}"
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
<section id="answer">{_answer(solution)}</section>
<section id="value"><h2>Value function</h2>{_value_function(solution, between)}</section>
<section id="controller"><h2>Controller</h2>{_controller(solution)}</section>
<section id="iterations"><h2>Vectors and error per iteration</h2>{_iterations(solution)}</section>
<section id="time"><h2>Where the time went</h2>{_time(solution)}</section>
<footer>Written by jaxprune {__version__}</footer>
</main>
</body>
</html>
"""
    with atomic_write(path, binary=True) as file:
        file.write(page.encode())


def _answer(solution: Solution) -> str:
    tiles = "".join(f"<div><dt>{name}</dt><dd>{number}</dd></div>" for name, number in summary.figures(solution))
    finished = solution.status in ("converged", "horizon")
    ending = f'<p class="{"note" if finished else "stopped"}">{summary.ending(solution)}</p>'
    return f"{summary.answer(solution)}{ending}<dl>{tiles}</dl>{summary.action_table(solution)}"


def _value_function(solution: Solution, between: Any) -> str:
    states, kind = solution.model.num_states, "expected cost" if solution.model.cost else "value"
    if between is None and states == 3:
        note = f"Every belief is a point of the triangle. Colours give the best action, and lines join equal {kind}s."
    elif between is None and states <= 2:
        note = f"The {kind} at every belief, coloured by the best action. Each thin line is one vector."
    else:
        note = f"The {kind} along one line through the beliefs over {count(states, 'state')}, by best action."
        if between is None:
            note += " Its ends are two states that it pays to tell apart."
    plot = partial(value_function.plot_value_function, solution, between=between)
    return _note(note) + f'<figure class="wide">{inline_svg(plot, value_function.SIZE, "value", note)}</figure>'


def _controller(solution: Solution) -> str:
    graph = busiest_nodes(solution, _LISTED_NODES)
    if not graph.nodes:
        return _note("No backup finished, so there is no decision to draw.")
    drawing = controller.arrange(solution.model, graph.nodes[: controller.NODES])
    note = (
        "Take the action in the box, then follow the arrow of what you observe. Thicker arrows are busier. "
        f"{count(graph.reachable, 'node')} can be reached from the start."
    )
    if graph.reachable > len(drawing.nodes):
        percent = int(100 * sum(node.share for node in drawing.nodes))
        note += f" {len(drawing.nodes)} are drawn"
        note += f", and they make at least {percent}% of the decisions." if percent else "."
    if any(drawing.hidden_links):
        note += " A dashed box marked +N has N more links, which the table lists."
    svg = inline_svg(partial(controller.draw, solution, drawing), drawing.inches, "graph", "The policy graph")
    wide = ' class="wide"' if drawing.inches[0] > 6.4 else ""
    return f"{_note(note)}<figure{wide}>{svg}</figure>{_node_table(solution, graph)}"


def _node_table(solution: Solution, graph: Excerpt) -> str:
    listed = {node.key for node in graph.nodes}

    def anchor(key: Key) -> str:
        return f"node-{key[0]}-{key[1]}"

    def describe(link: Link) -> str:
        names = [text(solution.model.observation_names[seen], 60) for seen in link.observations[:_LISTED_OBSERVATIONS]]
        if len(link.observations) > len(names):
            names.append(f"and {count(len(link.observations) - len(names), 'other')}")
        target = controller.node_name(solution, link.target)
        if link.target in listed:
            target = f'<a href="#{anchor(link.target)}">{target}</a>'
        return f"{', '.join(names)}&nbsp;→&nbsp;{target}"

    rows = [
        (
            f'<span id="{anchor(node.key)}">{controller.node_name(solution, node.key)}</span>',
            summary.action_html(solution, node.actions[0][0]),
            f"{node.share:.1%}",
            "; ".join(map(describe, node.links)) or "the end",
        )
        for node in graph.nodes
    ]
    which = "every reachable node" if len(rows) == graph.reachable else f"the {len(rows)} most visited nodes"
    share = "Discounted share, at least" if solution.horizon is None else "Share of decisions"
    return f"<details><summary>Table of {which}</summary>{table(('Node', 'Action', share, 'Next'), rows)}</details>"


def _iterations(solution: Solution) -> str:
    note = f"One iteration is one exact backup. Epsilon is {solution.epsilon:g}"
    if solution.horizon is None and solution.tolerance is not None:
        note += f" and the tolerance is {solution.tolerance:g}"
    if solution.resumed_from is not None:
        note += f". The solve was resumed after iteration {solution.resumed_from:,}"
    vectors = inline_svg(partial(progress.plot_vector_counts, solution), progress.SIZE, "vectors", "Vectors")
    errors = inline_svg(partial(progress.plot_error, solution), progress.SIZE, "error", "Error bound")
    return f"{_note(note + '.')}<figure>{vectors} {errors}</figure>"


def _time(solution: Solution) -> str:
    stats = solution.stats
    note = f"{summary.duration(solution.seconds)} on {text(stats.device)}, with {count(stats.tests, 'dominance test')}."
    if stats.undecided:
        note += f" {stats.undecided:,} stayed undecided, and their vectors were kept."
    size = 9.2, 1.1 + 0.24 * len(stats.seconds_by)
    svg = inline_svg(partial(progress.plot_time, solution), size, "time", "Seconds by kind of work")
    return f'{_note(note)}<figure class="wide">{svg}</figure>'


def _note(html: str) -> str:
    return f'<p class="note">{html}</p>'
