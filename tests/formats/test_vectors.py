import io
import zipfile

import numpy as np
import pytest
from formats_support import save

from jaxprune import InputError, read_vectors
from jaxprune.formats import read_vector_sets, sizes, write_vector_sets, write_vectors

SET = [[1234.5, -0.125, 3], [2, 1500, -7.5]]
ROWS = "1234.5,-0.125,3\n2,1500,-7.5\n"


@pytest.mark.parametrize(
    "content",
    [
        ROWS,
        ROWS.replace(",", "  "),
        ROWS.replace(",", ", ").replace("\n", ",\r\n"),
        ROWS.replace(",", "\t").encode("utf-16"),
        ROWS.replace(",", " ").replace(".", ","),
        ROWS.replace("-", "\u2212"),
        "\ufeffa,b,c\n" + ROWS,
        "# a b c\n" + ROWS.replace("3\n", "3 # first\n"),
        "Results of run 3\n" + ROWS,
        "Plans, 2nd draft\nSeed,7\n,,\n\na,b,c\n\n" + ROWS + ",,\n",
        "Table 1\n\ns0 s1 s2\n" + ROWS.replace(",", " "),
        "sep=;\na;b;c\n1234,5;-0,125;3\n2;1500;-7,5",
        "1.234,5;-0,125;3\n2;1.500;-7,5",
        "1\u00a0234,5;-0,125;3\n2;1 500;-7,5",
        '"1,234.5",-0.125,3\n2,"1,500",-7.5',
        '"1234,5","-0,125","3"\n"2","1500","-7,5"',
        "plan;a;b;c\nPlan 1;1234,5;-0,125;3\nPlan 2;2;1500;-7,5",
        '"go, fast",1234.5,-0.125,3\n#2,2,1500,-7.5',
        "a,b,c,note\n1234.5,-0.125,3,good\n2,1500,-7.5,fair",
        ",,a,b,c\n,,1234.5,-0.125,3\n,,2,1500,-7.5",
        ",0,1,2\n0,1234.5,-0.125,3\n1,2,1500,-7.5",
        "id,a,b,c\n17,1234.5,-0.125,3\n4,2,1500,-7.5",
        '"V1" "V2" "V3"\n"1" 1234.5 -0.125 3\n"2" 2 1500 -7.5',
        "| a | b | c |\n|---|---|---|\n| 1234.5 | -0.125 | 3 |\n| 2 | 1500 | -7.5 |",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    assert read_vectors(save(tmp_path, "t.csv", content)).tolist() == SET


@pytest.mark.parametrize(
    ("content", "vectors"),
    [
        ("5", [[5]]),
        ("1,2", [[1, 2]]),
        ("Title\n\n1,2\n2,4", [[1, 2], [2, 4]]),
        ("1 2\t3\n4\t\t5 6\n7 8\t9", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("1\t\t2\n3\t\t4", [[1, 2], [3, 4]]),
        ("value\n1\n2.5", [[1], [2.5]]),
        ("0,1\n1,0", [[0, 1], [1, 0]]),
        ("0,1,2\n3,4,5", [[0, 1, 2], [3, 4, 5]]),
        ("no,yes\n0,5\n1,6", [[0, 5], [1, 6]]),
        ("1,234;5,678", [[1.234, 5.678]]),
        ("1.234;5.678", [[1.234, 5.678]]),
    ],
)
def test_small_tables(tmp_path, content, vectors):
    assert read_vectors(save(tmp_path, "t.csv", content)).tolist() == vectors


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ROWS + "1,2\n", "line 3: the table is ragged: this row has 2 cells, but line 1 has 3"),
        ("1,2\n" + ROWS, "line 1: the table is ragged"),
        ("1,2,3\n4,5\n", "line 2: the table is ragged"),
        ("1,2,3\n4\n", "line 2: the table is ragged"),
        ("1,2\n3,4,5\n", "ragged"),
        ("a,1\nb,1,2\nc,3,4", "line 1: the table is ragged"),
        ("1,x,3\n" + ROWS, "line 1: in column 2.*'x'"),
        ("x,2,3\n" + ROWS, "line 1: in column 1.*'x'"),
        ("1,2\n3,x\n", "line 2: in column 2.*'x'"),
        ("nan,nan,nan\n" + ROWS, "line 1: in column 1.*'nan'"),
        ("a,NA,NA\nb,1,2", "line 1: in column 2.*'NA'"),
        ("nan,1\nnan,2", "line 1: in column 1.*'nan'"),
        ("#N/A,2,3\n" + ROWS, "line 1: in column 1.*'#N/A'"),
        ("1\t\t2\t3\n4\t5\t\t6", "line 1: column 2 is empty"),
        ("1.o\n2\n3", "line 1: .*'1.o'"),
        (ROWS + "1,,3", "line 3: column 2 is empty"),
        (ROWS + "a,b,c\n" + ROWS, "line 3: in column 1"),
        ("a,1,2\nb,1,2\n7,1,2", "line 3: ambiguous"),
        ("a,1,2\nTotal,1,2", "line 2: ambiguous.*summary"),
        ("1,234\t5\n6\t7", "line 1: .*'1,234' is ambiguous"),
        ("1.234;0,5", "line 1: .*'1.234' is ambiguous"),
        ("0,1,2\n0.5,1.5,2.0", "line 1: ambiguous.*column numbers"),
        ("a,b\n1,5,2,5\n3,5,4,25", "line 1: .*decimal commas"),
        ("0,05\n1,25", "decimal comma"),
        ("a,b,c,d\n" + ROWS, "line 1: the header has 4 cells"),
        ("plan,a,b,c\nx,12.5.25,6\ny,1,2,3\nz,4,5,6", "line 2: the table is ragged"),
        ("a,b,c\n", "expected a row of numbers"),
        (",,\n", "empty"),
    ],
)
def test_broken_or_ambiguous_tables(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_vectors(save(tmp_path, "t.csv", content))


@pytest.mark.parametrize("name", ["v.npy", "v.npz", "v.csv", "v.tsv", "v.txt.gz", "v.alpha", "v"])
@pytest.mark.parametrize("shape", [(9, 4), (1, 3), (3, 1)])
def test_round_trip_is_exact(tmp_path, name, shape):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=shape) * 10.0 ** rng.integers(-20, 20, shape)
    write_vectors(vectors, tmp_path / name)
    found = read_vector_sets(tmp_path / name)
    assert np.array_equal(found.sets, [vectors]) and not found.is_batch


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def archive(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in members.items():
            file.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize("array", [np.array(SET, ">f4"), np.asfortranarray(SET), np.array(SET).astype(np.int16)])
def test_numpy_layouts(tmp_path, array):
    assert np.array_equal(read_vectors(save(tmp_path, "any.bin", npy(array))), array)


def test_batches(tmp_path):
    cube = np.arange(24.0).reshape(2, 3, 4)
    found = read_vector_sets(save(tmp_path, "b.npy", npy(cube)))
    assert np.array_equal(found.sets, cube) and found.names == ["0", "1"] and found.is_batch
    write_vector_sets([SET, cube[0]], ["file", "a"], tmp_path / "b.npz")
    assert np.load(tmp_path / "b.npz")["file"].tolist() == SET
    found = read_vector_sets(tmp_path / "b.npz")
    assert np.array_equal(found.sets[1], cube[0]) and found.names == ["file", "a"] and found.is_batch
    with pytest.raises(InputError, match="a batch of 2"):
        read_vectors(tmp_path / "b.npz")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npy(np.array([[{}]])), "never unpickled"),
        (npy(np.ones((2, 2), complex)), "complex"),
        (npy(np.ones(3)), r"\(1, 3\)"),
        (npy(np.ones((4, 4)))[:-8], "cut short"),
        (npy(np.ones((1, 1))).replace(b"(1, 1), }" + b" " * 12, b"(1000000, 1000000), }"), "too large"),
        (npy([[[1.0]], [[np.nan]]]), "set 1 must be finite"),
        (archive({"a.npy": npy(SET), "b.npy": npy([[1, np.inf]])}), r"set 1 \('b'\) must be finite"),
        (archive({"a.npy": npy(np.zeros((500, 500)))}), "too large: .* bytes when unpacked"),
        (archive({"a.npy": npy(SET)})[:-30], "damaged"),
        (archive({"xl/workbook.xml": b""}), "save the sheet as CSV"),
        (b"\x80\x04K\x01.", "pickles are never read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_arrays(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(sizes, "UNPACKED_BYTES", 10**6)
    with pytest.raises(InputError, match=message):
        read_vector_sets(save(tmp_path, "v.npz", content))


@pytest.mark.parametrize("name", ["salt\tpepper", "salt &amp; pepper", "this|that"])
def test_another_separator_in_a_name(tmp_path, name):
    (path := tmp_path / "rows.csv").write_text(f"label,a,b\nfirst,1.5,0.25\n{name},0.5,2.75\nlast,-3.5,2.0\n")
    assert read_vectors(path).tolist() == [[1.5, 0.25], [0.5, 2.75], [-3.5, 2.0]]
