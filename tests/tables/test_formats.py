"""The files of other programs give the tables and the weights that CSV and GAL files give."""

import bz2
import gzip
import lzma
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from bayespatial import BayespatialError, DataWarning, Model, Weights, read_table

pytestmark = pytest.mark.filterwarnings("error::bayespatial.base.errors.DataWarning")

IDS = [14, 11, 13, 12, 19]
TABLE = pd.DataFrame(
    {
        "id": IDS,
        "town": ["Zürich", "Aue", "Côte", "Aue", "Bonn"],
        "rent": [7.5, np.nan, 12.25, 1 / 3, -2.0],
    }
)
LINKS = np.array([[0, 1, 1, 0, 0], [1, 0, 0, 1, 0], [1, 1, 0, 1, 0], [0, 1, 0, 0, 0], [0] * 5])
ROWS = LINKS / np.maximum(LINKS.sum(axis=1, keepdims=True), 1)
NA = -(2**31)


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def chars(text):
    return ints(0x8009, len(text.encode())) + text.encode()


def pairs(items):
    tagged = (ints(0x402, 1) + chars(name) + value for name, value in items.items())
    return b"".join(tagged) + ints(254)


def r(values, attributes=None, kind=None):
    """A vector as R serialises it. Bytes are the members of a list."""
    values, attributes = list(values), dict(attributes or {})
    if kind:
        attributes["class"] = r(kind.split())
    if isinstance(values[0], bytes):
        code, body = 19, b"".join(values)
    elif isinstance(values[0], str):
        code, body = 16, b"".join(map(chars, values))
    elif isinstance(values[0], float):
        code, body = 14, struct.pack(f">{len(values)}d", *values)
    else:
        code, body = 13, ints(*values)
    flags = code | 0x100 * bool(kind) | 0x200 * bool(attributes)
    return ints(flags, len(values)) + body + (pairs(attributes) if attributes else b"")


def r_frame(columns, rows=5, kind="data.frame"):
    return r(columns.values(), {"names": r(columns), "row.names": r([NA, -rows])}, kind)


def rds(value):
    return b"X\n" + ints(2, 0x40300, 0x20300) + value


def rdata(**objects):
    return b"RDX2\n" + rds(pairs(objects))


FRAME = r_frame({"id": r(map(float, IDS)), "town": r(TABLE.town), "rent": r(TABLE.rent)})
REGIONS = {"region.id": r(map(str, IDS))}
NB = r([r(np.flatnonzero(row) + 1) if row.any() else r([0]) for row in LINKS], REGIONS, "nb")
FUNCTION = ints(0x403, 253, 254, 254)


def listw(matrix, style):
    weights = r([r(row[row != 0] * 1.0) if row.any() else ints(254) for row in matrix])
    names = {"names": r(["style", "neighbours", "weights"])}
    return r([r([style]), NB, weights], names | REGIONS, "listw nb")


def write_xls(path):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([TABLE.columns, *TABLE.itertuples(index=False)]):
        for j, value in enumerate(row):
            if pd.notna(value):
                sheet.write(i, j, value)
    book.save(path)


def write_ods(path):
    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p>'
        number = f' office:value-type="float" office:value="{value}"' if pd.notna(value) else ""
        return f"<table:table-cell{number}>"

    end = "</table:table-cell>"
    rows = "".join(
        f"<table:table-row>{''.join(cell(value) + end for value in row)}</table:table-row>"
        for row in [TABLE.columns, *TABLE.itertuples(index=False)]
    )
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        table = f'<table:table table:name="data">{rows}</table:table>'
        book.writestr("content.xml", f"<office:document-content>{table}</office:document-content>")


def write_sav(path, table=TABLE, **options):
    import pyreadstat

    pyreadstat.write_sav(table, str(path), **options)


def holding(data):
    return lambda path: path.write_bytes(data)


TABLES = {
    "t.xls": write_xls,
    "t.ods": write_ods,
    "t.sav": write_sav,
    "t.rds": holding(gzip.compress(rds(FRAME))),
    "t.RData": holding(lzma.compress(rdata(f=FUNCTION, nb=NB, towns=FRAME))),
    "t.rda": holding(bz2.compress(rdata(all=r([NB, FRAME], {"names": r(["nb", "towns"])})))),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_that_of_the_csv_file(tmp_path, name):
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    TABLES[name](path := tmp_path / name)
    assert_frame_equal(read_table(path, id="id"), read_table(tmp_path / "t.csv", id="id"))
    assert_frame_equal(read_table(path.rename(tmp_path / "t.txt")), TABLE)
    path.write_bytes((tmp_path / "t.txt").read_bytes()[:150])
    with pytest.raises(BayespatialError, match="(?i)cannot (be )?read"):
        read_table(path)


def test_the_classes_of_r_columns(tmp_path):
    columns = {
        "size": r([2, NA, 1], {"levels": r(["small", "large"])}, "ordered factor"),
        "day": r([11353.0, np.nan, 0.0], kind="Date"),
        "hour": r([0.0, 3600.0, 7200.0], {"tzone": r(["Europe/Berlin"])}, "POSIXct POSIXt"),
        "count": r([1, NA, 3]),
        "scaled": r([0.5, 1.5, 2.5], {"dim": r([3, 1])}),
        "shape": r([r([1.0, 2.0])] * 3, kind="sfc"),
    }
    (path := tmp_path / "t.rds").write_bytes(rds(r_frame(columns, 3, "tbl_df tbl data.frame")))
    with pytest.warns(DataWarning, match=r"left out.*\(shape\)"):
        table = read_table(path)
    assert table["size"].cat.codes.tolist() == [1, -1, 0] and table["size"].max() == "large"
    assert table.day[0] == pd.Timestamp("2001-01-31") and pd.isna(table.day[1])
    assert table.hour.dt.hour.tolist() == [1, 2, 3]
    assert_allclose(table[["count", "scaled"]], [[1, 0.5], [np.nan, 1.5], [3, 2.5]])


def test_spss_labels_and_declared_gaps(tmp_path):
    table, labels = pd.DataFrame({"sex": [2, 1, 9.0]}), {"sex": {1: "f", 2: "m", 9: "refused"}}
    options = {"variable_value_labels": labels, "missing_ranges": {"sex": [9.0]}}
    write_sav(path := tmp_path / "t.sav", table, **options)
    sex = read_table(path).sex
    assert (list(sex.cat.categories), list(sex.cat.codes)) == (["f", "m"], [1, 0, -1])


def test_one_of_several_objects_must_be_named(tmp_path):
    objects = rdata(a=FRAME, b=r_frame({"x": r(IDS)}), nb=NB, lw=listw(LINKS, "B"))
    (path := tmp_path / "all.RData").write_bytes(objects)
    with pytest.raises(BayespatialError, match="'a', 'b'.*sheet="):
        read_table(path)
    with pytest.raises(BayespatialError, match="'nb', 'lw'.*sheet="):
        Weights.read(path)
    assert read_table(path, sheet="b").x.tolist() == IDS
    assert_allclose(Weights.read(path, sheet="lw").sparse.toarray(), LINKS)


def swm(header, is_fixed):
    records = [struct.pack("<2l", 5, 1)]
    for id, row in zip(IDS, ROWS):
        others, values = np.array(IDS)[row != 0], row[row != 0][: 1 if is_fixed else None]
        records.append(struct.pack(f"<{2 + len(others)}l", id, len(others), *others))
        if len(others):
            records.append(struct.pack(f"<{len(values) + 1}d", *values, len(others)))
    return header.encode() + b"\n" + b"".join(records)


def sparse_in_r(matrix):
    matrix = sp.csc_array(matrix)
    slots = {"i": r(matrix.indices), "p": r(matrix.indptr), "Dim": r([5, 5]), "x": r(matrix.data)}
    slots |= {"Dimnames": r([r(map(str, IDS)), ints(254)]), "class": r(["dgCMatrix"])}
    return ints(0x10319) + pairs(slots)


NAMED = {"dim": r([5, 5]), "dimnames": r([r(map(str, IDS)), ints(254)])}
WEIGHTS = {
    "nb.rds": holding(gzip.compress(rds(NB))),
    "listw.RData": holding(rdata(towns=FRAME, lw=listw(ROWS, "W"))),
    "named.rds": holding(rds(r(ROWS.ravel("F"), NAMED))),
    "sparse.rds": holding(rds(sparse_in_r(ROWS))),
    "bare.rds": holding(rds(r(ROWS.ravel("F"), {"dim": r([5, 5])}))),
    "dense.mat": lambda path: scipy.io.savemat(path, {"W": ROWS, "n": 5, "y": np.ones((5, 2))}),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"s": {"W": sp.csc_array(ROWS)}}),
    "old.mat": lambda path: scipy.io.savemat(path, {"W": ROWS}, format="4"),
    "old.swm": holding(swm("id;Unknown", False)),
    "new.swm": holding(swm("VERSION@10.1;UNIQUEID@id;SPATIALREFNAME@x;FIXEDWEIGHTS@True", True)),
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_weights_are_those_of_the_gal_file(tmp_path, name):
    Weights(LINKS, ids=IDS, normalize="row").write(tmp_path / "w.gal")
    expected = Weights.read(tmp_path / "w.gal")
    WEIGHTS[name](path := tmp_path / name)
    has_ids = not name.endswith(("bare.rds", ".mat"))
    W = Weights.read(path, ids=None if has_ids else IDS)
    assert list(W.ids) == IDS and Weights.read(path).has_ids == has_ids
    assert_allclose(W.sparse.toarray(), expected.sparse.toarray())
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(BayespatialError, match="(?i)cannot (be )?read"):
        Weights.read(path)


@pytest.mark.parametrize(
    "columns",
    [
        ["y_2001", "y_2002", "x_2001", "x_2002"],
        ["y1", "y2", "x1", "x2"],
        ["y.2001q4", "y.2002q1", "x.2001q4", "x.2002q1"],
        ["2001", "2002"],
    ],
)
@pytest.mark.parametrize("options", [{"id": "code", "time": "year"}, {"id": "code"}, {}])
def test_a_wide_panel_is_shown_the_call_that_makes_it_long(columns, options):
    values = np.random.default_rng(0).normal(size=(5, len(columns)))
    data = pd.DataFrame(values, columns=columns).assign(code=IDS)
    with pytest.raises(BayespatialError, match="wide panel") as caught:
        Model("y ~ x", data, **options)
    call = str(caught.value).partition(" with ")[2].removesuffix(".")
    long = eval(call, {"pandas": pd, "data": data})
    assert sorted(long["code"]) == sorted(2 * IDS)
    assert sorted(long["y" if "y" in long else "value"]) == sorted(values[:, :2].ravel())
