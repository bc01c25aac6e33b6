"""The solution as users hold it: the answer, and the ways to run, save and show it."""

from typing import TYPE_CHECKING, Any

from jaxprune.atomic import FilePath
from jaxprune.policy import solution as answer

if TYPE_CHECKING:
    from jaxprune.policy.running.agent import Agent
    from jaxprune.policy.running.jax_policy import JaxPolicy


class Solution(answer.Solution):
    __doc__ = answer.Solution.__doc__

    def agent(self, belief: Any = None, *, graph: bool = False, visible: str | int | None = None) -> "Agent":
        """An agent that runs this solution from `belief`: act, observe, act. `visible` is what it sees at first."""
        from jaxprune.policy.running.agent import Agent

        return Agent(self.model, self, belief, graph=graph, visible=visible)

    def as_jax(self) -> "JaxPolicy":
        """The policy as a pytree, whose `action`, `value` and `update` work under `jit`, `vmap` and `scan`."""
        from jaxprune.policy.running.jax_policy import as_jax

        return as_jax(self)

    def save(self, path: FilePath) -> None:
        """Write the solution and its model to one file, which `load_solution` reads."""
        from jaxprune.formats.saved.solution import write_solution

        write_solution(self, path)

    def _repr_html_(self) -> str:
        from jaxprune.report.summary import notebook_html

        return notebook_html(self)


def load_solution(path: FilePath) -> Solution:
    """Read a file written by `Solution.save`."""
    from jaxprune.formats.saved.solution import read_solution

    return read_solution(path, Solution)
