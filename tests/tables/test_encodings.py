import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bayespatial import BayespatialError, DataWarning, Weights, read_table
from bayespatial.tables.decode import decoded

pytestmark = pytest.mark.filterwarnings("error::bayespatial.DataWarning")

RUSSIAN = "Москва Казань Самара Воронеж Пермь Тюмень"
PLACES = [
    ("cp1252", "Málaga Córdoba León Cádiz Logroño Ávila"),
    ("cp1252", "München Köln Düsseldorf Gießen Lübeck Görlitz"),
    ("cp1250", "Łódź Kraków Wrocław Poznań Gdańsk Elbląg"),
    ("cp1251", RUSSIAN),
    ("koi8-r", RUSSIAN),
    ("gbk", "北京 上海 广州 深圳 重庆 哈尔滨"),
    ("big5", "臺北市 桃園市 高雄市 苗栗縣 彰化縣 花蓮縣"),
]


def saved(folder, places, codec, name="towns.csv"):
    rows = "".join(f"{place},{j}.5\n" for j, place in enumerate(places.split()))
    (folder / name).write_bytes(f"town,rent\n{rows}".encode(codec))
    return folder / name


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_is_read_without_a_word(tmp_path, codec):
    for _, places in PLACES:
        assert read_table(saved(tmp_path, places, codec)).town.tolist() == places.split()


@pytest.mark.parametrize("codec, places", PLACES[1:])
def test_a_code_page_is_guessed_and_the_guess_is_shown(tmp_path, codec, places):
    with pytest.warns(DataWarning, match=f"guessed.*encoding=.*{places.split()[0]}"):
        assert read_table(saved(tmp_path, places, codec)).town.tolist() == places.split()


@pytest.mark.parametrize("plain_rows", [0, 3000])
@pytest.mark.parametrize("codec, places", PLACES)
def test_neither_numbers_nor_late_accents_mislead_the_guess(codec, places, plain_rows):
    towns = ["Madrid", "Sevilla"] * (plain_rows // 2) + places.split() * 30
    rows = (f"{j},{town},{j * 7919 % 99991},{j / 997:.3f}\n" for j, town in enumerate(towns))
    text = "id,town,people,rate\n" + "".join(rows)
    with pytest.warns(DataWarning, match="guessed"):
        assert decoded(text.encode(codec), "t.csv") == text


def test_digits_inside_a_chinese_character_are_kept_for_the_guess():
    text = "town,n\n" + "北京,1\n上海,2\n广州,3\n深圳,4\n㘵田,5\n"
    with pytest.warns(DataWarning, match="gb18030"):
        assert decoded(text.encode("gb18030"), "t.csv") == text


@pytest.mark.parametrize("codec", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_wide_text_without_a_mark_may_have_its_first_accent_late(codec):
    text = "town,n\n" + "Bonn,10\n" * 500 + "Köln,2\n東京,3\n"
    assert decoded(text.encode(codec), "t.csv") == text


def test_a_letter_that_code_pages_read_differently_is_shown_as_it_was_read(tmp_path):
    with pytest.warns(DataWarning, match="encoding=") as caught:
        table = read_table(saved(tmp_path, PLACES[0][1], "cp1252"))
    assert table.town[4] in str(caught[0].message)
    assert table.rent.tolist() == [0.5, 1.5, 2.5, 3.5, 4.5, 5.5]


@pytest.mark.parametrize("codec, places", PLACES)
def test_a_given_encoding_is_used_for_tables_and_weights(tmp_path, codec, places):
    names = places.split()
    assert read_table(saved(tmp_path, places, codec), encoding=codec).town.tolist() == names
    (tmp_path / "w.gal").write_bytes("2\n{0} 1\n{1}\n{1} 1\n{0}\n".format(*names).encode(codec))
    assert list(Weights.read(tmp_path / "w.gal", encoding=codec).ids) == names[:2]


@settings(max_examples=300)
@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\r\x1a\ufeff")))
@example("# coding: cp1251\na,b\nKöln,1")
@example("# coding: utf-16\na,b\nBonn,1")
@example("a,b\n+AGEAYg-,~{<:Ky~}")
@example("a,b\n\x1b$B0!\x1b(B,1")
@example("+/v8-a,b")
@example("a,b\n" + "1,2\n" * 100_000 + "Köln,3")
def test_valid_utf8_is_read_as_utf8(text):
    assert decoded(text.encode(), "t.csv") == text


@pytest.mark.parametrize("width", range(4, 12))
def test_padding_with_nuls_is_not_taken_for_wide_text(width):
    rows = [("town", "n"), *((town, "1") for town in ["Aue", "Köln", "Bonn", "Ulm"] * 9)]
    padded = "".join(",".join(cell.ljust(width, "\0") for cell in row) + "\n" for row in rows)
    assert decoded(padded.encode(), "t.csv") == padded.replace("\0", "")


def test_a_file_of_two_encodings_is_never_read_silently(tmp_path):
    (tmp_path / "t.csv").write_bytes("town,n\nZürich,1\n".encode() + "Köln,2\n".encode("cp1252"))
    with pytest.warns(DataWarning, match="not UTF-8"):
        read_table(tmp_path / "t.csv")
    with pytest.raises(BayespatialError, match="line 3: this is not utf-8"):
        read_table(tmp_path / "t.csv", encoding="utf-8")


def test_wide_text_is_read_under_the_suffix_of_a_workbook(tmp_path):
    assert read_table(saved(tmp_path, RUSSIAN, "utf-16", "t.xls")).town[0] == "Москва"
