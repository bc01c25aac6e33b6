"""DRN files, the PRISM language and properties. Storm itself is the judge where stormpy is installed."""

import itertools

import numpy as np
import pytest
from command_support import run
from formats_support import FERRY, FORD, save

from jaxprune import POMDP, InputError, JaxpruneWarning, models, read_model, solve, write_model
from jaxprune.formats import sizes
from jaxprune.formats.models.storm import prism
from jaxprune.formats.models.storm.loops import Choices

PROGRAM = """pomdp
observables stage endobservables
const double p;
const int slow;
module ford
  stage : [0..3]; // 2 is the far bank, and 3 the river
  side : [0..1];
  [] stage=0 -> p:(stage'=1) + (1-p):(stage'=1)&(side'=1);
  [left] stage=1 -> (stage'=2+side);
  [right] stage=1 -> (stage'=3-side);
  [detour] stage=1 -> (stage'=2);
endmodule
rewards "time"
  stage=1 : 1;
  [detour] true : slow+side;
endrewards
label "goal" = stage=2;
"""
REACH = 'Pmax=? [F "goal"]'
VALUES = {
    REACH: 1,
    'Pmin=? [F "goal"]': 0.1,
    'Pmax=? ["dry" U "goal"]': 2 / 3,
    'Pmax = ?[ !("bridge" | "deadlock") & true U (side=2) ];': 2 / 3,
    'Pmin=? ["bridge" => false U "goal"]': 0,
    'Pmax=? [F "init"]': 1,
    'R{"time"}min=? [F "goal"]': 1 + 3 + 3,  # wading is cheaper, but may miss the goal
    'Rmin{"toll"}=? [F "goal" | "deadlock"]': 0,
    'R{"toll"}max=? [F "goal" | "deadlock"]': 6,
}


def value(model, horizon=4):
    solution = solve(model, horizon=horizon)
    return sum(start.probability * solution.value(start.belief(model.num_states)) for start in model.starts)


def by_storm(path, prop=None):
    """What Storm's best policy earns, by default under the property that the file's first line gives."""
    stormpy, checker = pytest.importorskip("stormpy"), pytest.importorskip("stormpy.pomdp")
    options = stormpy.io.DirectEncodingParserOptions()
    options.build_choice_labeling = True
    prop = stormpy.parse_property(prop or path.read_text().split("\n")[0].removeprefix("// Property: "))
    model = stormpy.build_model_from_drn(str(path), options=options)
    return checker.verify_with_belief_unfolding(model, prop, max_exploration_size=2000).value


@pytest.mark.parametrize("prop", VALUES)
def test_properties_mean_what_they_say_and_are_written_back(prop, tmp_path):
    model = read_model(save(tmp_path, "ford.txt", FORD), prop=prop)
    assert value(model) == pytest.approx(VALUES[prop], abs=1e-9)
    assert all(
        abs(moves.row_sums()[rows] - 1).max() < 1e-15
        for moves, rows in zip(model.transitions, model.allowed, strict=True)
    )
    endless = solve(model, tolerance=1e-6)
    assert [endless.lower_bound, endless.upper_bound] == pytest.approx([VALUES[prop]] * 2, abs=1e-5)
    write_model(model, tmp_path / "again.drn")
    assert value(read_model(tmp_path / "again.drn"), 5) == pytest.approx(VALUES[prop], abs=1e-9)


@pytest.mark.parametrize("prop", [REACH, 'Pmin=? [F "goal"]', 'Pmax=? ["dry" U "goal"]', 'R{"time"}min=? [F "goal"]'])
def test_storm_agrees(prop, tmp_path):
    path = save(tmp_path, "ford.drn", FORD)
    write_model(read_model(path, prop=prop), tmp_path / "again.drn")
    assert [by_storm(path, prop), by_storm(tmp_path / "again.drn")] == pytest.approx([VALUES[prop]] * 2, abs=1e-5)


def test_storm_finds_the_value_of_a_discounted_model(tmp_path):
    write_model(models.tiger(), tmp_path / "tiger.drn")
    assert by_storm(tmp_path / "tiger.drn") == pytest.approx(19.37137, abs=1e-4)


@pytest.mark.filterwarnings("ignore::jaxprune.JaxpruneWarning")
@pytest.mark.parametrize("kind", ["discount", "cost", "endless", "forbidden", "visible"])
def test_a_written_model_keeps_its_value(kind, tmp_path):
    random = np.random.default_rng(1)
    moves, sights = random.dirichlet(np.ones(3), (2, 3)), random.dirichlet(np.ones(2), (2, 3))
    model = POMDP(
        moves,
        np.eye(2)[[0, 0, 1]] if kind == "visible" else sights,
        random.normal(size=(2, 3)),
        1 if kind == "endless" else 0.7,
        [0.5, 0.2, 0.3],
        kind == "cost",
        action_names=["go on", "wait[1]"],
        allowed=[[1, 1, 1], [1, kind != "forbidden", 1]],
        visible=[0, 0, 1] if kind == "visible" else None,
    )
    write_model(model, tmp_path / "model.drn.gz")
    again = read_model(tmp_path / "model.drn.gz")
    expected = sum(s.probability * solve(model, horizon=2).value(s.belief(3)) for s in model.starts)
    assert solve(again, horizon=3, scope="start").value(again.start) == pytest.approx(expected, abs=1e-12)


def test_a_rare_event_keeps_its_digits(tmp_path):
    model = POMDP([[[0, 1e-15, 1 - 1e-15], [0, 1, 0], [0, 0, 1]]], None, np.zeros((1, 3)), 1, [1, 0, 0]).reaching(1)
    write_model(model, tmp_path / "rare.drn")
    assert read_model(tmp_path / "rare.drn").signed_rewards.max() == pytest.approx(1e-15, rel=1e-9, abs=0)


def test_actions_are_matched_by_name_and_ends_are_seen(tmp_path):
    model = read_model(save(tmp_path, "ford.drn", FORD), prop=REACH)
    assert model.action_names == ("__NOLABEL__", "left", "right", "detour", "cross", "jump")
    assert model.allowed[:, 2].tolist() == [False, True, True, True, False, False]
    assert model.transitions["left", 1, 3] == model.transitions["left", 2, 4] == 1
    assert [model.visible_names[seen] for seen in model.visible] == ["7", "4", "4", "2-goal", "2", "0"]


def test_a_goal_that_only_a_seeing_agent_is_sure_of_costs_infinitely_much(tmp_path):
    assert value(read_model(save(tmp_path, "ford.drn", FORD), prop='R{"time"}min=? ["dry" U "goal"]')) == np.inf


def test_choices_of_one_name_go_by_order(tmp_path):
    with pytest.warns(JaxpruneWarning, match="state 5 has several choices named 'cross'"):
        model = read_model(save(tmp_path, "ford.drn", FORD.replace("jump", "cross")), prop='Pmin=? [F "goal"]')
    assert value(model) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("prop", "message"),
    [
        (None, "does not say what to optimise.*--prop.*dry, goal"),
        ('P=? [F "goal"]', "not supported"),
        ('Pmax>=0.5 [F "goal"]', "not supported"),
        ('Pmax=? [G "dry"]', r"G \"dry.*not supported"),
        ('Pmax=? [F<=3 "goal"]', "no bound"),
        ('Pmax=? [F G "goal"]', "not supported"),
        ('Pmax=? [F P>0.5 [F "goal"]]', "not supported"),
        ("Rmax=? [C]", "not supported"),
        ('Pmax=? [F "gaol"]', "unknown label 'gaol'; did you mean 'goal'"),
        ('Pmax=? [F "goal" &]', "expected labels joined by"),
        ("Pmax=? [F side=1]", "no variables"),
        ('Rmin=? [F "goal"]', "reward models time, toll; name one"),
        ('R{"tol"}min=? [F "goal"]', "unknown reward model 'tol'"),
        ('R{"time"}min=? ["init" U "goal"]', "infinite.*no policy is sure"),
        ('R{"time"}max=? [F "goal"]', "action '__NOLABEL__' in state '4' is on a loop"),
        ('R{"time"}max=? [!"deadlock" U "goal"]', "infinite.*can end in '4'"),
    ],
)
def test_other_properties_are_refused(prop, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_model(save(tmp_path, "ford.drn", FORD), prop=prop)


def test_a_free_loop_is_refused_under_rmin_and_a_dear_one_is_not(tmp_path):
    looping = FORD.replace("3 : 0.1\n\t\t4 : 0.9", "5 : 1")
    with pytest.raises(InputError, match="action 'jump' in state '5' is on a free loop"):
        read_model(save(tmp_path, "free.drn", looping), prop='R{"time"}min=? [F "goal"]')
    dear = save(tmp_path, "dear.drn", looping.replace("jump [0", "jump [9"))
    assert value(read_model(dear, prop='R{"time"}min=? [F "goal"]')) == pytest.approx(7)


@pytest.mark.parametrize("seed", range(20))
def test_loops_and_sure_ways_against_every_policy(seed):
    random = np.random.default_rng(seed)
    moves = np.eye(5)[random.integers(5, size=(2, 2, 5))].mean(axis=0)
    goal = np.arange(5) == 0
    choices, chosen = Choices(POMDP(moves, None, np.zeros((2, 5)), 1).transitions), np.tile(~goal, (2, 1))
    chains = [np.where(goal[:, None], goal, moves[policy, range(5)]) for policy in itertools.product((0, 1), repeat=5)]
    sure = np.array([np.linalg.matrix_power(chain, 4096)[:, 0] > 1 - 1e-9 for chain in chains])
    assert (choices.sure_of(goal, chosen).any(axis=0) | goal).tolist() == sure.any(axis=0).tolist()
    assert (choices.on_a_loop(chosen) is None) == sure.all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("@type: POMDP", "@type: CTMC", "line 2: the type must be POMDP"),
        ("@parameters\n", "@parameters\np", "line 4: .*not parameters"),
        ("@nr_states", "@nr_sates", "line 8: unknown section"),
        ("@nr_states\n6", "@nr_states\n9999999999", "too large"),
        ("@nr_states\n6", "@nr_states\n7", "@nr_states is 7, but the file lists 6"),
        ("@nr_choices\n11", "@nr_choices\n12", "lists 11 choices; it may be cut short"),
        ("@model", "", "no '@model'"),
        ("0.6666666667", "0.5", "line 14: .*sum to 0.83"),
        ("0.6666666667", "-0.5", "line 15: .*negative"),
        ("0.6666666667", "nan", "line 15: .*finite number"),
        ("2 : 0.33", "6 : 0.33", "line 16: there is no state 6"),
        ("2 : 0.33", "2 0.33", "line 16: expected 'state : probability'"),
        ("state 2 {4}", "state 1 {4}", "line 24: .*expected state 2"),
        ("state 2 {4}", "state 2", "line 24: .*observation"),
        ("[5, 5]", "[5]", "line 25: expected a reward for each of 2"),
        ("action cross [3, 1]\n\t\t3 : 1", "action cross [3, 1]", "line 38: the action has no successors"),
        ("action cross", "actoin cross", "line 38: expected an action"),
        (" init", "", "exactly one state must have the label 'init'"),
    ],
)
def test_broken_files(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_model(save(tmp_path, "ford.drn", FORD.replace(old, new)), prop=REACH)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\t", "  ").replace("\n", " \r\n\r\n").encode("utf-16"),
        lambda text: "```\n" + text.replace('"(side = 2)"', "\u201c(side = 2)\u201d").replace("0.1", "1/10") + "```",
        lambda text: text.replace("state", "\x1b[32mstate\x1b[0m").replace("@model", "@MODEL // module ends"),
    ],
)
def test_files_as_people_save_them(saved, tmp_path):
    assert value(read_model(save(tmp_path, "ford", saved(FORD)), prop="Pmin=? [F side=2]")) == pytest.approx(0.1)


def test_the_prism_language(tmp_path, capfd, monkeypatch):
    pytest.importorskip("stormpy")
    path, constants = save(tmp_path, "ford.prism", PROGRAM), {"p": 0.75, "slow": 4}
    model = read_model(path, prop="Pmin=? [stage<3 U stage=2 & side<slow]", constants=constants)
    assert value(model) == pytest.approx(0.25) and "stage=1&side=1" in model.state_names
    assert value(read_model(path, prop='Rmin=? [F "goal"]', constants="p=3/4, slow=4")) == pytest.approx(5.25)
    with pytest.raises(InputError, match=r"--constants slow=\.\.\."):
        read_model(path, prop=REACH, constants={"p": 0.5})
    with pytest.raises(InputError, match="line 9: Storm cannot read"):
        read_model(save(tmp_path, "bad.prism", PROGRAM.replace("[left]", "[left")), prop=REACH, constants=constants)
    monkeypatch.setattr(sizes, "STATES", 3)
    with pytest.raises(InputError, match="too large: 7 states"):
        read_model(path, prop=REACH, constants=constants)
    assert capfd.readouterr() == ("", "")


def test_without_stormpy_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(prism, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"jaxprune\[prism\]"):
        read_model(save(tmp_path, "ford.txt", PROGRAM), prop=REACH)


def test_the_command_line(tmp_path):
    ford, ferry = save(tmp_path, "ford.drn", FORD), save(tmp_path, "ferry.POMDP", FERRY)
    for options, expected in [
        ([ford, "--prop", 'Pmax=? ["dry" U "goal"]'], 2 / 3),
        ([ford, "--goal", "goal", "--avoid", "5,deadlock"], 2 / 3),
        ([ferry, "--goal", "misty", "--avoid", "2"], 0.25 + 0.5 * 0.3 * 1.6),
        ([ferry, "--prop", 'Pmax=? [!"thick" U "misty"]'], 0.25 + 0.5 * 0.3 * 1.6),
    ]:
        assert run("solve", *options, "--horizon", 2, "--json").json()["value"] == pytest.approx(expected)
    assert run("convert", ford, tmp_path / "ford.pomdpx", "--prop", 'Pmax=? ["dry" U "goal"]').status == 0
    assert value(read_model(tmp_path / "ford.pomdpx")) == pytest.approx(2 / 3)
    for command in (
        ["solve", ferry],
        ["controller", ferry, "--nodes", 2],
        ["verify", ferry, "p"],
        ["simulate", ferry, "p"],
    ):
        run(*command, "--goal", "msty").assert_refused("did you mean 'misty'")
    run("solve", ferry, "--avoid", "thick").assert_refused("--avoid needs --goal")
    run("solve", ferry, "--goal", "thick", "--prop", REACH).assert_refused("only one")
    run("solve", ferry, "--constants", "N=4").assert_refused("PRISM")


def test_public_goal_models(shared):
    pytest.importorskip("stormpy")
    for name, program, constants in [("refuel-6", "refuel", "N=6"), ("drone-4-1", "drone", "N=4,R=1")]:
        prop = 'Pmax=? ["notbad" U "goal"]'
        listed = read_model(shared / f"goals/{name}.drn", prop=prop)
        built = read_model(shared / f"goals/{program}.prism", prop=prop, constants=constants)
        np.testing.assert_allclose(listed.rewards, built.rewards, atol=1e-9)
        np.testing.assert_allclose(np.asarray(listed.transitions), np.asarray(built.transitions), atol=1e-9)
