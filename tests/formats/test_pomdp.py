import gzip
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from formats_support import FERRY, assert_same_numbers, dense, edited, save
from support import random_model

from jaxprune import POMDP, InputError, JaxpruneWarning, models, read_model, write_model
from jaxprune.formats import sizes


@pytest.fixture
def read(tmp_path):
    return lambda content, **options: read_model(save(tmp_path, "model.POMDP", content), **options)


def test_ferry_by_hand(read):
    model = read(FERRY)
    assert dense(model).tolist() == [[[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0, 0.25, 0.75]], np.eye(3).tolist()]
    assert model.observations.tolist() == [[[0.9, 0.1], [0.5, 0.5], [0, 1]]] * 2
    np.testing.assert_allclose(model.rewards, [[14, 2, -25], [-1.5] * 3])
    assert (model.discount, model.cost, model.state_names) == (0.85, False, ("clear", "misty", "thick"))
    assert np.array_equal(read(edited(FERRY, "reward", "costs")).signed_rewards, -model.rewards)


@pytest.mark.parametrize("seed", range(60))
def test_random_statements_mean_what_dense_assignment_means(read, seed):
    rng = np.random.default_rng(seed)
    actions, states, observations = rng.integers(1, 5, 3)
    start = rng.dirichlet(np.ones(states))
    tables = {"T": np.full((actions, states, states), 1 / states)}
    tables["O"] = np.full((actions, states, observations), 1 / observations)
    tables["R"] = np.zeros((actions, states, states, observations))
    lines = [f"discount: 1 values: cost states: {states} actions: {actions} observations: {observations}"]
    lines += [f"start: {' '.join(map(str, start))}", "T: * uniform O: * uniform R: * : * : * : * 0"]
    for keyword in rng.choice(list(tables), 25):
        table = tables[keyword]
        fields = rng.integers(table.ndim - 2, table.ndim + 1)
        index = tuple(slice(None) if rng.random() < 0.4 else int(rng.integers(n)) for n in table.shape[:fields])
        values = rng.integers(-3 * (keyword == "R"), 4, table.shape[fields:]) * 0.5
        text = " ".join(map(str, np.ravel(values)))
        if keyword == "T" and fields < 3 and rng.random() < 0.5:
            shorthands = {"uniform": 1 / states, "reset": start, "identity": np.eye(states)}
            text = rng.choice(list(shorthands)[: 4 - fields])
            values = shorthands[text]
        table[index] = values
        lines.append(f"{keyword}: {' : '.join('*' if i == slice(None) else str(i) for i in index)}\n{text}")
    for keyword in "TO":
        for action, state in np.argwhere(tables[keyword].sum(axis=2) == 0):
            tables[keyword][action, state, 0] = 1
            lines.append(f"{keyword}:{action}:{state}:0 1")
        tables[keyword] /= tables[keyword].sum(axis=2, keepdims=True)

    model = read("\n".join(lines), normalize=True)
    np.testing.assert_allclose(dense(model), tables["T"], rtol=1e-14)
    np.testing.assert_allclose(model.observations, tables["O"], rtol=1e-14)
    np.testing.assert_allclose(model.rewards, np.einsum("ast,atz,astz->as", *tables.values()), atol=1e-14)


SAVED_AS = {
    **{name: FERRY.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "utf-32-be")},
    "dos": FERRY.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac": FERRY.replace("\n", "\r"),
    "padded": FERRY + "\0" * 5000,
    "gzip": gzip.compress(FERRY.encode("utf-16")),
    "legacy name": FERRY.replace("misty", "trüb").encode("cp1252"),
    "mixed encodings": b"# caf\xe9\n" + FERRY.replace("misty", "霧").encode(),
    "upper case": FERRY.upper(),
    "lower case": FERRY.lower(),
    "one line": " ".join(FERRY.splitlines()[1:]).replace(" : ", ":"),
    "markdown": f"```text\n{FERRY}```\n",
    "pdf": FERRY.replace("-", "\u2212").replace("*", "\u2217").replace(" ", "\u00a0").replace("T:", "\u200bT\uff1a"),
    "digit names": FERRY.replace("clear", "2").replace("misty", "1").replace("thick", "0"),
    "keyword names": FERRY.replace("clear", "T").replace("misty", "start").replace("thick", "uniform"),
    "sign names": FERRY.replace("bright", "+").replace("dim", "-").replace("misty", "(a,b)"),
    "declared last": edited(FERRY, "actions: sail wait\n", "") + "actions: sail wait",
    "colon before value": edited(FERRY, "dim 1.0", "dim : 1.0"),
    "colon before row": edited(FERRY, "* : clear", "* : clear :"),
    "colon before word": edited(FERRY, "T: wait", "T: wait :"),
    "last discount": "discount: 0.5\n" + FERRY,
    **{word: edited(FERRY, "-1.5", word) for word in ("- 1.5", "-15e-1", "-.15E+1", "-1.5D0", "-3/2", "-1,5")},
    **{word: edited(FERRY, "0.75", word) for word in ("+0.75", "75%", "7.5\u00d710^-1", "7.5\u00d710\u207b\u00b9")},
    "commas": edited(FERRY, "0.6 0.3 0.1", "0.6, 0.3, 0.1"),
}


@pytest.mark.parametrize("how", SAVED_AS)
def test_files_as_people_save_them(read, how):
    assert_same_numbers(read(SAVED_AS[how]), read(FERRY))


@pytest.mark.parametrize(
    ("statement", "start"),
    [
        ("", [1, 1, 1]),
        ("start: Uniform", [1, 1, 1]),
        ("start: misty", [0, 1, 0]),
        ("start: 2", [0, 0, 1]),
        ("start: 0 1 0", [0, 1, 0]),
        ("start: 0 2", [1, 0, 1]),
        ("start: clear thick", [1, 0, 1]),
        ("start include: 1 misty 0", [1, 1, 0]),
        ("START EXCLUDE : misty", [1, 0, 1]),
    ],
)
def test_start(read, statement, start):
    model = read(edited(FERRY, "start: 0.5 0.25 0.25", statement))
    assert model.start.tolist() == (np.array(start) / sum(start)).tolist()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.2 0.5 0.3", "0.2 0.5 0.4", "line 11: .*'sail' from state 'misty' sum to 1.1,.*--normalize"),
        ("dim 1.0", "dim 0.99", "line 18: .*next state 'thick' sum to 0.99"),
        ("T: wait\nidentity", "", "'wait' from state 'clear' sum to 0"),
        ("0.9 0.1", "1.1 -0.1", "line 16: .*negative"),
        ("0.0 0.25", "0.25", "line 9: 'T: sail' needs 9 numbers .* has 8"),
        ("* 20", "* 20 30", "line 19: .*needs 1 number, but has 2"),
        ("* -1.5", "*", "line 21: .*has 0"),
        ("* -1.5", "* :", "line 21: .*':'"),
        ("* -1.5", "* -", "line 21: .*found '-'"),
        ("* 20", "* : * : 20", "line 19: .*too many colons"),
        ("wait : * : * : *", "wait", "line 21: .*needs a state"),
        *[("20", word, "line 19: .*finite number") for word in ("nan", "inf", "1e999", "2_0", "10\u00b2", "1/0")],
        ("20", "1,000", "line 19: .*ambiguous"),
        (": thick : *", ": thik : *", "line 20: unknown state 'thik'; did you mean 'thick'"),
        (": thick : *", ": 3 : *", "line 20: unknown state '3'"),
        ("identity", "identiy", "line 14: .*did you mean 'identity'"),
        ("misty uniform", "misty reset", "line 17: .*cannot be followed by 'reset'"),
        ("actions:", "acions:", "line 5: .*did you mean 'actions'"),
        ("actions:", "actions", "line 5: .*colon"),
        ("discount:", "discount", "line 2: expected a statement"),
        ("0.85", "85", "line 2: .*discount.*write 0.85"),
        ("reward", "rewad", "line 3: .*did you mean 'reward'"),
        ("values: reward", "", "no 'values:'"),
        ("observations: bright dim", "", "MDP"),
        ("sail wait", "sail wait\nactions: 2", "line 6: 'actions' is given twice"),
        ("sail wait", "sail\nsail", "line 6: .*'sail' is declared twice"),
        ("sail wait", "0", "line 5: .*1 or more"),
        ("sail wait", "", "line 5: expected a value after 'actions:'"),
        ("0.5 0.25 0.25", "0 0 0", "line 7: the start probabilities sum to 0"),
        ("0.5 0.25 0.25", "0.5 0.5", "line 7: .*needs 3 probabilities, but has 2"),
        ("0.5 0.25 0.25", "1 0", "line 7: .*start include"),
        ("0.5 0.25 0.25", "mist", "line 7: .*did you mean 'misty'"),
        ("start: 0.5 0.25 0.25", "start exclude: 0 1 2", "line 7: .*no state"),
        ("clear misty thick", "3000000000", "line 4: too large: 3,000,000,000 states"),
        ("T: wait", "T: wa\0it", "line 13: .*zero byte"),
        (FERRY, " \n", "empty"),
        (FERRY, "# nothing", "empty"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_broken_files(read, old, new, message):
    with pytest.raises(InputError, match=f"model.POMDP.*{message}"):
        read(edited(FERRY, old, new))


def test_line_numbers_hold_across_blocks(read):
    with pytest.raises(InputError, match="line 40022: unknown action 'moor'"):
        read(FERRY + "R: wait : clear : * : * 1 # again\n" * 40_000 + "R: moor : * : * : * 1")


def test_missing_discount_is_one_with_a_warning(read, recwarn):
    text = edited(FERRY, "discount: 0.85", "")
    assert read(text, discount=0.5).discount == read(FERRY, discount=0.5).discount == 0.5
    assert not recwarn
    with pytest.warns(JaxpruneWarning, match="discount is 1"):
        assert read(text).discount == 1


def test_unreadable_paths(tmp_path):
    cut = save(tmp_path, "cut.gz", gzip.compress(FERRY.encode())[:-20])
    for path, message in [
        (tmp_path / "none", "No such file"),
        (tmp_path, "directory"),
        (3, "path"),
        (cut, "cut short"),
    ]:
        with pytest.raises(InputError, match=message):
            read_model(path)


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_follows_the_non_zero_cells(read):
    text = "discount: 1 values: reward states: 20000 actions: 2 observations: 3 T: * : * : * 0 T: * identity "
    text += "O: * uniform R: * : * : * : 1 6 R: 1 : 7 : * : * -1"
    assert peak_bytes(lambda: read(text)) < 30e6  # one dense matrix would take 3.2e9
    assert read(text).rewards[:, 7] == pytest.approx([2, -1])


@pytest.mark.parametrize(
    "content",
    [
        "values: reward states: 100000 actions: 2 observations: 2 T: * uniform O: * uniform",
        "values: reward states: 1000000 actions: 1000 observations: 1000 T: * identity",
        "values: reward states: 100000 actions: 1 observations: 1 " + "T: * identity " * 1000,
        gzip.compress(b" " * 2**20) * 40,
    ],
    ids=["transitions", "observations", "repeats", "gzip"],
)
def test_limits_come_before_allocation(read, monkeypatch, content):
    monkeypatch.setattr(sizes, "MODEL_BYTES", 2**25)

    def refuse():
        with pytest.raises(InputError, match=r"too large.*limit"):
            read(content)

    assert peak_bytes(refuse) < 10e6


@pytest.mark.parametrize("name", ["out.POMDP", "out.pomdp.gz"])
@pytest.mark.parametrize("model", [random_model(0, 7, 3, 4), random_model(1, 1, 1, 1, 1.0, True), models.maze(3, 4)])
def test_written_model_reads_back_exactly(tmp_path, model, name):
    write_model(model, tmp_path / name)
    again = read_model(tmp_path / name)
    assert_same_numbers(again, model)
    assert again.state_names == model.state_names


def awkward_model():
    return POMDP(
        [[[0.333331, 0.666661, 0], [1e-7, 1 - 1e-7, 0], [0, 0, 1 + 2e-16]], np.eye(3)],
        np.tile([0.25, 0.749995], (2, 3, 1)),
        [[3e9, -1e-3, 1e20], [0, 5, -7]],
        0.9,
        [-0.0, 1, 0],
        state_names=["a b", "a_b", "usé\nT: #"],
        action_names=["reset", ""],
        observation_names=["2", "x" * 300],
    )


def test_awkward_names_and_rounded_rows_are_written(tmp_path):
    with pytest.warns(JaxpruneWarning, match="does not accept"):
        write_model(awkward_model(), tmp_path / "out.POMDP")
    again = read_model(tmp_path / "out.POMDP")
    assert (again.state_names, again.action_names) == (("a_b_0", "a_b", "use_T_"), ("a_reset", "a_"))
    np.testing.assert_allclose(again.rewards, awkward_model().rewards, rtol=1e-15)


@pytest.mark.filterwarnings("ignore::jaxprune.JaxpruneWarning")
@pytest.mark.parametrize("model", [awkward_model(), random_model(2, 4, 2, 3, cost=True), models.rock_sample(2, 1)])
def test_pomdp_solve_accepts_written_models(tmp_path, pomdp_solve, model):
    write_model(model, tmp_path / "m.POMDP")
    command = [pomdp_solve, "-pomdp", "m.POMDP", "-horizon", "1", "-o", "out"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=30)
    table = np.array((tmp_path / "out.alpha").read_text().split(), float).reshape(-1, model.num_states + 1)
    np.testing.assert_allclose(table[:, 1:], model.signed_rewards[table[:, 0].astype(int)], rtol=1e-12)


def test_small_files_need_no_slow_import(tmp_path):
    script = """if True:
        import sys, jaxprune
        model = jaxprune.read_model(sys.argv[1])
        jaxprune.write_policy(jaxprune.Policy(model.rewards, [0, 1]), sys.argv[1] + ".alpha")
        print(*sorted({"jax", "scipy", "xml", "gzip", "difflib", "csv", "numpy.ma"} & set(sys.modules)))
    """
    command = [sys.executable, "-c", script, save(tmp_path, "m.POMDP", FERRY)]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.split() == []
