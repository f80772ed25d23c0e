import gzip
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from bayespatial import BayespatialError, DataWarning, read_table
from bayespatial.tables.numbers import numbers_as_text

pytestmark = pytest.mark.filterwarnings("error::bayespatial.base.errors.DataWarning")

CLEAN = pd.DataFrame(
    {
        "code": ["007", "012", "120", "300"],
        "sale price": [1250.5, 980.25, np.nan, 2_000_000.0],
        "région": ["Côte Nord", "Zürich", "Côte Nord", "Côte Nord"],
        "rooms": [3, -4, 120, 5],
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def read(content, name="t.csv", **options):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(folder / name, **options)

    return read


FORMS = {
    **{codec: CSV.encode(codec) for codec in ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]},
    "gzip": gzip.compress(CSV.encode()),
    "windows": CSV.replace("\n", "\r\n") + "\x1a",
    "old mac": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "semicolons": EUROPEAN,
    "declared": "sep=;\n" + EUROPEAN,
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="NA"),
    "quoted": CLEAN.to_csv(index=False, quoting=1),
    "title": "Sales of 1995\n\n" + CSV,
    "padded title": "Sales,,,\n,,,\n" + CSV,
    "title with commas": "Sales, Lucas County, Ohio\n" + CSV,
    "comments": '# a "note, b, c, d\n# more\n' + CSV,
    "empty rows and columns": "".join(f",{line},,\n,,,\n\n" for line in CSV.splitlines()),
    "padding": CSV.replace(",", " ,\u00a0"),
    "decomposed accents": CSV.replace("ô", "o\u0302", 1).replace("é", "e\u0301"),
    "no-break space": CSV.replace("e N", "e\u00a0N", 1),
    "full-width digits": CSV.replace("980", "９８０"),
    "nul padding": CSV.replace("rich", "rich\0\0"),
    "thousands": CSV.replace("1250.5", '"1,250.50"').replace("2000000.0", '"2,000,000"'),
    "european thousands": EUROPEAN.replace("1250,5", "1.250,5").replace("2000000", "2 000 000"),
    "accounting": CSV.replace("1250.5", '"$1,250.50"').replace("-4", "(4)"),
    "true minus": CSV.replace("-4", "−4"),
    "protected zeros": CSV.replace("007", '="007"').replace("012", "'012"),
    **{gap: CSV.replace(",,", f",{gap},") for gap in ["NA", "n/a", ".", "..", "#DIV/0!", "None"]},
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_read_alike(read, form):
    assert_frame_equal(read(FORMS[form]), CLEAN)


@pytest.mark.parametrize(
    "content, message",
    [
        (CSV.encode("cp1252"), "guessed to be cp1252.*Zürich"),
        (CSV + "\nSource: county auditor\n", "7 .'Source"),
        (CSV + "Total,2002230.75,,124\n", "6 .'Total"),
        (CSV.replace("rooms\n", "rooms\n-,-,,-\n"), "units"),
        (CSV.replace("rooms\n", "rooms\n,$,,count\n"), "units"),
        (CSV.replace("120,,", CSV.split("\n")[0] + "\n120,,"), "4 .'code"),
    ],
)
def test_forms_that_need_a_notice(read, content, message):
    with pytest.warns(DataWarning, match=message):
        assert_frame_equal(read(content), CLEAN)


@pytest.mark.parametrize(
    "content, message",
    [
        ("a;b\n1;1.250\n2;3.500\n", "line 2: .*'1.250'.*decimal="),
        ('a,b\n1,"1,250"\n2,40\n', "line 2: .*'1,250'.*decimal="),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3: there are 3 fields"),
        ("id,x\n1,2,5\n2,3,5\n3,1,5\n", "line 2: there are 3 fields"),
        ('a,b,c\n1,"x,3\n4,y,6\n', "line 2: a quotation mark"),
        ('a,b,c\n1,"x,3\n4,y",6\n7,z,9\n', "line 2: a quotation mark"),
        ("1,2.5\n3,4.5\n5,1\n", "names="),
        ("a,a \n1,2\n", "several columns named 'a'"),
        ("a,b\n", "no rows"),
        ("", "empty"),
        (b"\xd0\xcf\x11\xe0", "Save it as"),
        (b"PK\x03\x04", "xlsx"),
        (gzip.compress(CSV.encode())[:-9], "Cannot read"),
    ],
)
def test_ambiguous_or_broken_files(read, content, message):
    with pytest.raises(BayespatialError, match=message):
        read(content)


@pytest.mark.parametrize(
    "content, message, expected",
    [
        ("a,b\n1,2\n2,about 3\n3,4\n", "'about 3' on line 3", ["2", "about 3", "4"]),
        ("a,b\n1,$2\n2,€3\n3,$4\n", "stays text", ["$2", "€3", "$4"]),
        ("a,b\n1,5%\n2,50%\n", "fractions", [0.05, 0.5]),
        ("a,b\n1,2\n2,-999\n3,4\n4,5\n", "missing=", [2, -999, 4, 5]),
        ("a;b\n0,5;303,000\n1,5;92,000\n", "decimals or thousands", [303, 92]),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "line 3: there are 2 fields", [2, 5, 7]),
        ("a,b\n1,wood\n2,Wood\n3,wood\n4,wood\n", "only in case", ["wood", "Wood", "wood", "wood"]),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n', "row names", [6, 8]),
    ],
)
def test_doubtful_values_are_pointed_out(read, content, message, expected):
    with pytest.warns(DataWarning, match=message):
        assert read(content)["b"].tolist() == expected


def test_options_settle_doubts(read):
    assert read("a;b\n1;1.250\n", decimal=",").b[0] == 1250
    assert read("a;b\n1;1.250\n", decimal=".").b[0] == 1.25
    assert read("a,b\n1,-999.0\n2,3\n", missing=-999).b.isna().tolist() == [True, False]
    assert read("1,2\n3,4\n", names=["a", "b"]).b.tolist() == [2, 4]
    assert read("a,b\n1,1.10\n", text="b").b[0] == "1.10"
    assert read("a,b\nПо,1\n".encode("cp1251"), encoding="cp1251").a[0] == "По"
    assert_frame_equal(read("a,b,c,d\n" + CSV, header=2, id="code"), CLEAN.set_index("code"))


def test_words_that_look_like_gaps(read):
    table = read("iso,garage,wall,new\nNA,None,NA,TRUE\nZA,attached,wood,FALSE\n")
    assert table.iloc[0].isna().tolist() == [False, False, True, False]
    assert table.new.dtype == bool


def test_workbooks(tmp_path):
    path = tmp_path / "t.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["a", "b"]}).to_excel(book, sheet_name="about", index=False)
        mixed = CLEAN.assign(**{"sale price": [1250.5, "980,25", "n/a", 2e6]})
        mixed.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
        book.sheets["data"]["A1"] = "Sales"
    assert_frame_equal(read_table(path), CLEAN)
    with pd.ExcelWriter(path, mode="a") as book:
        pd.DataFrame({"a": [1.234], "b": [2]}).to_excel(book, sheet_name="more", index=False)
    with pytest.raises(BayespatialError, match="'data', 'more'.*sheet="):
        read_table(path)
    assert read_table(path, sheet="more").a[0] == 1.234


def test_stata_and_parquet(tmp_path):
    CLEAN.to_parquet(tmp_path / "t.parquet")
    assert_frame_equal(read_table(tmp_path / "t.parquet"), CLEAN)
    frame = pd.DataFrame({"age": [20, 99, 30], "sex": [1, 2, 1]}, dtype="int8")
    labels = {"age": {99: "refused"}, "sex": {1: "f", 2: "m"}}
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    with pytest.warns(DataWarning, match="99 = 'refused'"):
        table = read_table(tmp_path / "t.dta")
    assert (table.age**2).tolist() == [400, 9801, 900]
    assert table.sex.tolist() == ["f", "m", "f"]


@pytest.mark.parametrize("name", ["t.gpkg", "t.shp", "t.geojson", "t.parquet", "t.zip"])
def test_geographic_files(tmp_path, name):
    import geopandas

    places = geopandas.points_from_xy([1, 2, 3, 4], [5, 6, 7, 8])
    frame, path = geopandas.GeoDataFrame(CLEAN, geometry=places, crs=4326), tmp_path / name
    if name == "t.zip":
        frame.to_file(tmp_path / "u.shp")
        with zipfile.ZipFile(path, "w") as archive:
            for part in tmp_path.glob("u.*"):
                archive.write(part, f"folder/{part.name}")
    else:
        (frame.to_parquet if name == "t.parquet" else frame.to_file)(path)
    table = read_table(path, id="code")
    assert_frame_equal(pd.DataFrame(table.drop(columns="geometry")), CLEAN.set_index("code"))
    assert table.crs.is_geographic
    assert_array_equal(table.geometry.x, [1, 2, 3, 4])


@pytest.mark.parametrize("name", ["t.gpkg", "t.shp", "t.dta", "t.parquet"])
def test_a_file_that_is_not_what_its_suffix_says(read, name):
    with pytest.raises(BayespatialError, match="cannot be read"):
        read("<OGRVRTDataSource/>", name)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["t.txt", "t.dta", "t.xls", "t"])
@pytest.mark.parametrize("kind", ["csv", "stata", "parquet", "excel"])
def test_a_known_format_is_read_whatever_its_suffix(tmp_path, kind, name):
    table = CLEAN[["code", "rooms"]]
    with open(tmp_path / name, "wb") as file:
        getattr(table, f"to_{kind}")(file, **{"write_index" if kind == "stata" else "index": False})
    assert_frame_equal(read_table(tmp_path / name), table)


@settings(max_examples=20)
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=8), st.sampled_from(",;\t"))
def test_numbers_come_back_exactly(read, values, sep):
    frame = pd.DataFrame({"x": values, "y": 0.5})
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        table = read(frame.to_csv(sep=sep, decimal="," if sep == ";" else ".", index=False))
    assert_frame_equal(table, frame, check_exact=True)


PIECES = [*'\n\n\n,,,; \t"#$%()-.01é\x00', "a", "NA", "1e999", "9" * 25, "Total", "1,000"]


@given(st.binary() | st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_any_file_gives_a_table_or_our_error(read, content):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            table = read(content)
        except BayespatialError:
            return
    assert len(table)
    assert table.columns.is_unique


@pytest.mark.parametrize(
    "values, evidence",
    [
        (["1,5", "2,25"], "'1,5'"),
        (["1", "2", "n/a"], "'n/a'"),
        (["$1,200", "$3"], "'$1,200'"),
        (["1", "2"], "stored as text"),
        ([1.5, 2, "x"], "'x'"),
        ([*map(str, range(12)), *["unknown"] * 50], "'unknown'"),
        ([f"{i} m2" for i in range(12)], "unit"),
    ],
)
def test_numbers_as_text(values, evidence):
    assert evidence in numbers_as_text(pd.Series(values, name="x"))


@pytest.mark.parametrize(
    "values",
    [["a", "b", "3"], [1.5], pd.Categorical(["1"]), ["1-5", "6-9"], ["01.02.2020"], [None]],
)
def test_true_categories_and_numbers_pass(values):
    assert numbers_as_text(pd.Series(values)) is None
