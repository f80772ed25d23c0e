import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from bayespatial import BayespatialError, DataWarning, Weights

pytestmark = pytest.mark.filterwarnings("error::bayespatial.base.errors.DataWarning")

BINARY = np.array([[0, 1, 1, 0], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
VALUES = np.array([[0, 0.25, 0.75, 0], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0]])
GAL = "1 2\n2 3\n2 1\n1\n3 1\n2\n4 0\n\n"
GWT = "1 2 0.25\n1 3 0.75\n2 1 1\n3 2 1\n"
EDGES = GWT.replace(" ", ",") + "4,4,0\n"
SQUARE = "id,1,2,3,4\n1,0,0.25,0.75,0\n2,1,0,0,0\n3,0,1,0,0\n4,0,0,0,0\n"
SAMPLES = {"w.gal": "4\n" + GAL, "w.gwt": "4\n" + GWT, "e.csv": EDGES, "m.csv": SQUARE}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("weights")


@pytest.fixture(scope="module")
def read(folder):
    def read(name, content, **options):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return Weights.read(folder / name, **options)

    return read


def dense(W, ids=(1, 2, 3, 4)):
    return W._aligned(pd.Index(ids)).sparse.toarray()


@pytest.mark.parametrize(
    "content",
    [
        "4\n" + GAL,
        "0 4 layer id\n" + GAL,
        '0 4 "my layer 2020" POLY ID\n' + GAL.rstrip(),
        "\n# a note\n0 4\n" + GAL.replace("\n", " \r\n\r\n").replace(" ", "\t"),
        "4\n4 0\n3 1\n2\n2 1\n1\n1 2\n2\n3\n",
        "4\n01 2\n2 3\n02 1\n1\n03 1\n2\n04 0\n",
        ("4\n" + GAL).encode("utf-16"),
        ("4\n" + GAL).encode("utf-16-be"),
        ("4\n" + GAL).encode("utf-8-sig"),
    ],
)
def test_gal_forms(read, content):
    W = read("w.GAL", content)
    assert W.normalize == "row"
    assert_array_equal(dense(W.renormalize("none")), BINARY)


@pytest.mark.parametrize(
    "name, content",
    [
        ("w.gwt", "0 4 a layer id\n" + GWT + "4 4 0"),
        ("w.gwt.txt", GWT.replace(".", ",") + "4 4 0"),
        ("w.csv", EDGES),
        ("w.txt", EDGES.replace(",", "  ")),
        ("w.csv", "Links\n\nvon;nach;g\n" + EDGES.replace(",", ";").replace(".", ",")),
        ("w.csv", "from,to,weight\n" + EDGES.replace("1,2,", "1.0,2.0,")),
        ("w.csv", "weight,to,from\n0.25,2,1\n0.75,3,1\n1,1,2\n1,2,3\n0,4,4\n"),
        ("w.csv", ",a,b,c\n" + "".join(f"{i},{x}\n" for i, x in enumerate(EDGES.split()))),
        ("w.csv", SQUARE),
        ("w.csv", "A title\n" + SQUARE[2:]),
        ("w.txt", SQUARE[3:].replace(",", " ")),
        ("w.csv", "id,4,3,2,1\n1,0,.75,.25,\n2,0,0,,1\n3,0,,1,0\n4,,0,0,0\n"),
        ("w.csv", "1,2,3,4\n0,0.25,0.75,0\n1,0,0,0\n0,1,0,0\n0,0,0,0\n"),
    ],
)
def test_forms_with_values(read, name, content):
    assert_array_equal(dense(read(name, content)), VALUES)


def test_a_row_of_units_is_no_link(read):
    with pytest.warns(DataWarning, match="units"):
        assert_array_equal(dense(read("w.csv", "from,to,weight\n-,-,-\n" + EDGES)), VALUES)


def test_tables_in_other_formats(folder):
    square = pd.DataFrame(VALUES, list("abcd"), list("abcd"))
    square.to_excel(folder / "w.xlsx")
    square.to_parquet(folder / "w.parquet")
    square.stack().rename_axis(["o", "d"]).rename("w").reset_index().to_stata(
        folder / "w.dta", write_index=False
    )
    for name in ("w.xlsx", "w.parquet", "w.dta"):
        assert_array_equal(dense(Weights.read(folder / name), list("abcd")), VALUES)


@pytest.mark.parametrize(
    "matrix", [VALUES, [[0, 5, 7, 9], [5, 0, 1, 2], [7, 1, 0, 3], [9, 2, 3, 0]]]
)
def test_a_bare_matrix_has_no_ids(folder, matrix):
    for format in ("%g", "%.18e"):
        np.savetxt(folder / "w.txt", matrix, format)
        W = Weights.read(folder / "w.txt")
        assert not W.has_ids
        assert_array_equal(W.sparse.toarray(), matrix)


def test_islands_that_a_gwt_file_leaves_out(read):
    assert_array_equal(dense(read("w.gwt", "4\n" + GWT, ids=[4, 3, 2, 1])), VALUES)
    with pytest.warns(DataWarning, match="islands with the ids 1"):
        assert list(read("w.gwt", "3\n0 2 1\n2 0 1").islands) == [1]
    for ids in (None, pd.RangeIndex(4)):  # the island could be unit 0 or unit 4
        with pytest.raises(BayespatialError, match="ids="):
            read("w.gwt", "4\n" + GWT, ids=ids)


def test_ids_label_a_file_that_only_numbers_its_units(read):
    with pytest.warns(DataWarning, match="from 1.*by position"):
        W = read("w.gal", "4\n4 0\n" + GAL[:-5], ids=list("abcd"), normalize="none")
    assert_array_equal(dense(W, list("abcd")), BINARY)


def test_distances_are_not_silently_taken_for_weights(read):
    content = "0 3 layer id\na b 2\na c 8\nb a 2\nc a 8\n"
    with pytest.warns(DataWarning, match="GeoDa writes distances"):
        read("w.gwt", content)
    for values, row in [
        ("given", [0, 2, 8]),
        ("binary", [0, 0.5, 0.5]),
        ("inverse", [0, 0.8, 0.2]),
    ]:
        assert_allclose(read("w.gwt", content, values=values).sparse.toarray()[0], row)


def test_pairs_listed_once(read):
    with pytest.warns(DataWarning, match="symmetric=True"):
        read("w.csv", "NA,ZA\nZA,BW\n")
    W = read("w.csv", "NA,ZA\nZA,BW\n", symmetric=True)
    assert_array_equal(dense(W, ["NA", "ZA", "BW"]), [[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("w.gal", "layer\n" + GAL, "line 1: a GAL file starts"),
        ("w.gal", "5\n" + GAL, "line 1.*cut short"),
        ("w.gal", "4\n" + GAL.replace("2 3", "2"), "line 3: unit 1 should have 2"),
        ("w.gal", "4\n" + GAL.replace("2 3", "2 9"), "line 3: 9 is not one"),
        ("w.gal", "4\n" + GAL.replace("2 3", "2 2"), "line 3: .* listed again"),
        ("w.gal", "4\n" + GAL.replace("2 3", "1 3"), "line 3: unit 1 is its own"),
        ("w.gal", "4\n" + GAL.replace("4 0", "3 0"), "line 8: unit 3 is listed again"),
        ("w.gwt", "3\n" + GWT + "3 1", "line 6: expected an origin"),
        ("w.gwt", "3\n" + GWT + "3 1 x", "line 6: the weight 'x'"),
        ("w.gwt", "2\n" + GWT, "counts 2 units"),
        ("w.csv", EDGES + "3,1,NA", "line 6: .* missing"),
        ("w.csv", EDGES + ",1,2", "line 6: an id is missing"),
        ("w.csv", "a,b,c,e\n" + "1,2,3,4\n" * 9, "origin="),
        ("w.csv", SQUARE.replace("\n3,", "\n7,"), "line 4: .*no column for 7"),
        ("w.csv", SQUARE.replace("2,1,0", "2,,0"), 'line 3: .*gaps="zero"'),
        ("w.txt", "4\n1 2 3 4 5\n", 'format="gal"'),
        ("w.gal", "", "empty"),
    ],
)
def test_errors_give_the_line(read, name, content, message):
    with pytest.raises(BayespatialError, match=message):
        read(name, content)


@st.composite
def weights(draw, spaces):
    n = draw(st.integers(2, 6))
    values = arrays(float, (n, n), elements=st.sampled_from([0, 0, 1, 1.234, 1 / 3, 1e-30, 2500]))
    words = ["NA", "007", "é", "a,b", "Total", "x", "id", "to", "-"]
    words += ["New York", "=1+1", 'a"b', "#1"] * spaces
    pool = draw(st.sampled_from([range(n), range(1, n + 1), range(1990, 2000), words]))
    ids = draw(st.permutations(list(pool)))[:n]
    how = draw(st.sampled_from(["row", "none", "minmax"]))
    return Weights(draw(values), ids=ids, normalize=how, diagonal="drop")


@pytest.mark.parametrize(
    "name, format", [("w.gal", None), ("w.gwt", None), ("w.csv", None), ("w.csv", "matrix")]
)
@settings(max_examples=20)
@given(data=st.data())
def test_writing_round_trips(folder, name, format, data):
    W = data.draw(weights(spaces=name == "w.csv"))
    if name == "w.gal":
        W = Weights(W.sparse != 0, ids=W.ids, normalize=W.normalize)
    if name == "w.gwt" and len(W.islands):
        with pytest.raises(BayespatialError, match=r"islands.*\.gal"):
            W.write(folder / name, format)
        return
    W.write(folder / name, format)
    back = Weights.read(folder / name, symmetric=False)
    assert_array_equal(dense(back, W.ids), W.sparse.toarray())
    assert [str(id) for id in back.ids] == [str(id) for id in W.ids]


def test_three_links_are_not_taken_for_a_matrix(tmp_path):
    matrix = np.array([[0, 1.0, 0], [1, 0, 0], [0, 0, 0]])
    Weights(matrix).write(path := tmp_path / "w.csv")
    np.testing.assert_array_equal(Weights.read(path).sparse.toarray(), matrix)


def test_gal_refuses_to_lose_values(tmp_path):
    with pytest.raises(BayespatialError, match="would lose"):
        Weights(VALUES).write(tmp_path / "w.gal")
    assert not list(tmp_path.iterdir())


def test_libpysal_reads_what_we_write(folder):
    from libpysal.graph import read_gal, read_gwt

    for name, reader, matrix in [("w.gal", read_gal, BINARY), ("w.gwt", read_gwt, RING / 4)]:
        Weights(matrix, ids=[1, 2, 3, 4]).write(folder / name)
        with warnings.catch_warnings(action="ignore"):
            assert_array_equal(dense(Weights(reader(str(folder / name)))), matrix)


PIECES = [*'\n\n\n  ,,;\t"#0123-.é\x00', "4", "NA", "1e999", "9" * 25, "id", "Total", "²"]


@st.composite
def damaged(draw):
    name = draw(st.sampled_from(list(SAMPLES)))
    text = SAMPLES[name]
    for _ in range(draw(st.integers(1, 4))):
        at, length = draw(st.integers(0, len(text))), draw(st.sampled_from([0, 1, 3, 99]))
        new = "".join(draw(st.lists(st.sampled_from(PIECES), max_size=6)))
        text = text[:at] + new + text[at + length :]
    return name, text


@given(
    damaged() | damaged() | st.tuples(st.sampled_from([*SAMPLES, "w.xlsx"]), st.binary()),
    st.sampled_from([{}, {"ids": [1, 2, 3, 4]}, {"values": "inverse"}, {"format": "matrix"}]),
)
def test_any_file_gives_weights_or_our_error(read, file, options):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            W = read(*file, **options)
        except BayespatialError:
            return
    assert W.ids.is_unique
    assert np.isfinite(W.sparse.data).all()
    assert not W.sparse.diagonal().any()


RING = np.array([[0, 2, 0, 1], [1, 0, 2, 0], [0, 1, 0, 2], [2, 0, 1, 0]])
CODES = [14, 11, 13, 12]


def rows_of(sides, separator, after=False):
    cells = [[*row, side] if after else [side, *row] for side, row in zip(sides, RING)]
    return "".join(separator.join(str(c) for c in row if c != "") + "\n" for row in cells)


NONE = [""] * 4
MARKET = "%%MatrixMarket matrix coordinate integer general\n% made by R\n4 4 8\n"
MATRICES = {
    "spmatrix export": ("4\n" + rows_of(CODES, " "), True),
    "spmat export, noid": ("4\n" + rows_of(NONE, " "), False),
    "svmat": ("m1,m2,m3,m4\n" + rows_of(NONE, ","), False),
    "svmat beside ids": ("m1,m2,m3,m4,code\n" + rows_of(CODES, ",", after=True), True),
    "write.csv": ('"","V1","V2","V3","V4"\n' + rows_of(CODES, ","), True),
    "write.csv of a data frame": ('"","X14","X11","X13","X12"\n' + rows_of(CODES, ","), True),
    "write.table": ('"V1" "V2" "V3" "V4"\n' + rows_of(CODES, " "), True),
    "write.table without a header": (rows_of(CODES, " "), True),
    "writeMM": (
        MARKET + "".join(f"{i + 1} {j + 1} {RING[i, j]}\n" for i, j in np.argwhere(RING)),
        False,
    ),
    "flagged GWT": (
        "1 4 towns ID\n"
        + "".join(f"{CODES[i]} {CODES[j]} {RING[i, j]}\n" for i, j in np.argwhere(RING)),
        True,
    ),
}


@pytest.mark.parametrize("name", ["w.txt", "w.mat", "w.gwt"])
@pytest.mark.parametrize("kind", MATRICES)
def test_matrices_as_stata_and_r_write_them(read, kind, name):
    content, has_ids = MATRICES[kind]
    if name == "w.gwt" and ("write.table" in kind):
        content = content.replace(" ", ";")
    W = read(name, content, ids=None if has_ids else CODES, values="given")
    assert list(W.ids) == CODES
    assert_array_equal(W.sparse.toarray(), RING)


@pytest.mark.parametrize("name", ["w.txt", "w.gwt", "w.csv", "w"])
def test_a_gal_file_is_read_whatever_its_suffix(read, name):
    assert (read(name, "4\n" + GAL).sparse != read("w.gal", "4\n" + GAL).sparse).nnz == 0


@pytest.mark.parametrize("field, value", [("real", " 2.5e0 "), ("integer", " 3"), ("pattern", "")])
def test_a_symmetric_market_file_is_mirrored(read, field, value):
    text = f"%%MatrixMarket matrix coordinate {field} symmetric\n3 3 2\n2 1{value}\n\n3 1{value}"
    W = read("w.mtx", text.encode("utf-16"), normalize="none")
    star = np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
    assert_array_equal(W.sparse.toarray(), float(value or 1) * star)


@pytest.mark.parametrize(
    "content, message",
    [
        ("real general\n3 3 2\n2 1 1,5\n1 2 1", "Line 3: '2 1 1,5'"),
        ("real general\n3 3 2\n2 1 1\n1 2 .5x", "Line 4"),
        ("real general\n3 3 1\n2 1.5 4", "Line 3"),
        ("integer general\n3 3 1\n2 1 1.5", "Line 3.*no integer entry"),
        ("pattern general\n3 3 1\n2 1 4", "Line 3.*no pattern entry"),
        ("real general\n3 3 1\n4 1 1", "Line 3.*out of bounds"),
        ("real general\n3 3 2\n2 1 1", "cut short"),
        ("real general\n3 4 1\n2 1 1", "square"),
        ("real general\n3 3 999999999999\n2 1 1", "cut short"),
        ("real general\n999999999999 999999999999 1\n2 1 1", "memory"),
        (f"real general\n3 3 {10**30}\n2 1 1", "out of range"),
        ("complex general\n3 3 1\n2 1 1 0", "real coordinates"),
        ("real skew-symmetric\n3 3 1\n2 1 1", "general or symmetric"),
        ("real general", "cannot be read"),
        ("real symmetric\n3 3 2\n2 1 1\n\n1 2 1", "line 3.*listed again"),
        ("real general\n% a note\n3 3 2\n2 1 1\n\n1 2 nan", "line 6.*missing"),
    ],
)
def test_broken_market_files(read, content, message):
    with pytest.raises(BayespatialError, match=message):
        read("w.mtx", "%%MatrixMarket matrix coordinate " + content)
