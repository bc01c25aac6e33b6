from itertools import product

import numpy as np
import pytest
from policies import as_solution, enumerated_solution, random_controller, renamed, ring
from support import random_model, tree_value

from jaxprune import Agent, InputError, Policy

WALK_HOME = Policy(np.array([[0.0, 5, 9, 5], [20, 0, 0, 0]]), np.array([0, 1]), np.array([[1, 0, 0], [1, 0, 0]]))


@pytest.mark.parametrize("graph", [False, True])
@pytest.mark.parametrize("cost", [False, True])
def test_over_all_histories_an_agent_earns_the_optimal_value(cost, graph):
    model = random_model(4, actions=2, cost=cost)
    agent, total = enumerated_solution(model, 3).agent(graph=graph), 0.0
    for history in product(range(2), repeat=3):
        agent.reset()
        joint = model.start
        for step, observation in enumerate(history):
            assert agent.steps_to_go == 3 - step
            np.testing.assert_allclose(agent.belief, joint / joint.sum())
            action = agent.act()
            # Each prefix is met once for every way to continue it.
            total += model.discount**step * (joint @ model.signed_rewards[action]) / 2 ** (3 - step)
            joint = joint @ model.transitions[action].toarray() * model.observations[action, :, observation]
            agent.observe(observation)
        assert (agent.steps_to_go, agent.node) == (0, None) and "finished" in repr(agent)
        with pytest.raises(InputError, match="horizon of 3 steps has ended"):
            agent.act()
    assert total == pytest.approx(tree_value(model, model.start[None], 3)[0])


def test_an_agent_speaks_in_names():
    agent = Agent(ring(4), WALK_HOME)
    taken = []
    for observation in ("away", "home", "home"):
        taken.append((agent.act(), agent.action_name))
        agent.observe(observation)
    assert taken == [(0, "walk"), (0, "walk"), (1, "stay")] and agent.steps_to_go is None


def test_a_bad_observation_leaves_the_agent_as_it_was():
    agent = Agent(ring(4), WALK_HOME)
    for observation, message in [("home", "impossible"), ("awya", "away"), (3, "3")]:
        with pytest.raises(InputError, match=message):
            agent.observe(observation)
    agent.belief[:] = 0
    assert agent.belief.tolist() == [0, 0, 1, 0] and agent.node == 0


def test_the_graph_is_followed_even_where_the_belief_would_choose_otherwise():
    model = random_model(0)
    policy = random_controller(model, 6)
    solution = as_solution(model, [policy])
    follower, believer = solution.agent(graph=True), solution.agent()
    node, differed = follower.node, False
    for observation in (0, 1, 1, 0, 1):
        believer.observe(observation, action=follower.act())
        follower.observe(observation)
        node = policy.successors[node, observation]
        assert follower.node == node and believer.node == (policy.vectors @ follower.belief).argmax()
        differed |= believer.node != node
    assert differed


def test_another_action_than_the_chosen_one_moves_the_belief_and_leaves_the_graph():
    model = renamed(ring(4), states=list("abcd"), actions=["walk", "stay"], observations=["home", "away", "never"])
    agent = as_solution(model, [Policy(WALK_HOME.vectors, WALK_HOME.actions, np.ones((2, 3), int))]).agent(
        "a", graph=True
    )
    assert agent.action_name == "stay"
    agent.observe("away", action="walk")
    assert agent.belief.tolist() == [0, 1, 0, 0] and agent.action_name == "walk"


def test_an_agent_needs_one_belief():
    with pytest.raises(InputError, match="batch of 4"):
        Agent(ring(4), WALK_HOME, np.eye(4))
