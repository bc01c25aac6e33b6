# The public names. Type checkers read this file, and so does __init__.py, which loads each name on first use.
# isort: skip_file
from jaxprune import models as models, report as report
from jaxprune.errors import InputError as InputError, JaxpruneError as JaxpruneError, JaxpruneWarning as JaxpruneWarning
from jaxprune.formats import (
    read_model as read_model,
    read_policy as read_policy,
    read_vectors as read_vectors,
    write_model as write_model,
    write_policy as write_policy,
)
from jaxprune.model.pomdp import POMDP as POMDP
from jaxprune.policy.evaluation.evaluate import Evaluation as Evaluation, evaluate as evaluate
from jaxprune.policy.mixture import TradeOff as TradeOff
from jaxprune.policy.records import Bounds as Bounds, Iteration as Iteration, Progress as Progress
from jaxprune.policy.running.agent import Agent as Agent
from jaxprune.policy.running.simulation import (
    Simulation as Simulation,
    Trajectories as Trajectories,
    simulate as simulate,
)
from jaxprune.policy.vectors import Policy as Policy
from jaxprune.pruning.api import (
    cross_sum as cross_sum,
    dominance as dominance,
    prune as prune,
    prune_many as prune_many,
)
from jaxprune.pruning.results import (
    CrossSumResult as CrossSumResult,
    DominanceResult as DominanceResult,
    PruneResult as PruneResult,
)
from jaxprune.pruning.traced import undominated as undominated
from jaxprune.runtime.stats import Stats as Stats
from jaxprune.solvers.bpi.controller import (
    Controller as Controller,
    bounded_policy_iteration as bounded_policy_iteration,
    load_controller as load_controller,
)
from jaxprune.solvers.budgets.constrained import (
    Mixture as Mixture,
    load_mixture as load_mixture,
    solve_constrained as solve_constrained,
)
from jaxprune.solvers.budgets.trade_off import trade_off as trade_off
from jaxprune.solvers.solution import Solution as Solution, load_solution as load_solution
from jaxprune.solvers.solve import solve as solve
from jaxprune.solvers.verification import Verification as Verification, verify as verify

__version__: str
