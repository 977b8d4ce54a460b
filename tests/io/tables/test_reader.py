import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcoco.errors import InputError
from jaxcoco.io.tables import (
    find_column,
    in_time_order,
    is_text,
    numeric_columns,
    read_table,
    source,
)

HEAD = "Date,a,b\n"
ROWS = "2024-01-12,1022.27,-3\n2024-01-15,0.5,4\n2024-02-01,7,5.25\n"
CLEAN = HEAD + ROWS
DAYS = pd.to_datetime(["2024-01-12", "2024-01-15", "2024-02-01"]).tolist()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def notes(frame):
    return " ".join(frame.attrs["notes"])


def assert_clean(frame):
    assert frame.to_dict("list") == {"Date": DAYS, "a": [1022.27, 0.5, 7], "b": [-3, 4, 5.25]}
    assert [dtype.kind for dtype in frame.dtypes] == ["M", "f", "f"]


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"t.csv": data})]
TWINS = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "  "),
    "padding": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1022", "1.022"),
    "quoted thousands": CLEAN.replace("1022.27", '"1,022.27"'),
    "declared separator": "sep=:\n" + CLEAN.replace(",", ":"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": HEAD + ROWS.replace("\n", ",\n"),
    "trailing separator in header": "Date,a,b,\n" + ROWS,
    "title": "Prices\n\n" + CLEAN,
    "padded title": "Prices,,\nExported,2024-03-01,\n,,\n" + CLEAN,
    "group names": "When,Prices,\n" + CLEAN,
    "units": HEAD + ",[EUR],(kg)\n" + ROWS,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "total": CLEAN + "Total,1029.77,6.25\n",
    "remark": CLEAN + "\nSource: a bank\n",
    "newest first": HEAD + "".join(reversed(ROWS.splitlines(True))),
    "shuffled": HEAD + "".join(ROWS.splitlines(True)[i] for i in (1, 0, 2)),
    "zip from a mac": zipped({"d/": "", "d/t.csv": CLEAN, "__MACOSX/d/._t.csv": "x"}),
}


@pytest.mark.parametrize("name", TWINS)
def test_untidy_file_equals_its_clean_twin(read, name):
    assert_clean(read(TWINS[name]))


@pytest.mark.parametrize("pack", PACKERS)
def test_archives(read, pack, monkeypatch):
    assert_clean(read(pack(CLEAN.encode())))
    with pytest.raises(InputError, match="damaged"):
        read(pack(CLEAN.encode())[:-20])
    monkeypatch.setattr(source, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="limit of 1,000 bytes"):
        read(pack(b"1,2\n" * 1000))


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS", "MAX_COLUMNS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(source, limit, 2)
    with pytest.raises(InputError, match="over the limit of 2 "):
        read(CLEAN)


def test_changes_are_reported_and_rows_keep_their_lines(read):
    frame = read("Rates\nDate,USD,OLD,\n2024-01-03,1.1,N/A,\n\n2024-01-02,1.2,N/A,\nTotal,2.3,,\n")
    assert (frame.index.name, frame.index.tolist()) == ("line", [5, 3])
    for word in ("'Rates'", "empty lines: 4", "'Total'", "empty columns: 'OLD'.", "newest first"):
        assert word in notes(frame)
    assert read(CLEAN).attrs["notes"] == []
    assert read('name,x\n"two\nlines",1\nc,2\n').index.tolist() == [2, 4]


GUESSED = [
    ("cp1252", "Dänemark [€/MWh] Originalauflösungen"),
    ("cp1252", "Größe"),
    ("cp1250", "Zamknięcie"),
    ("cp1251", "Цена закрытия торгов"),
    ("cp932", "終値の価格データ"),
]
TOO_FEW_LETTERS = [("cp1252", "prix à l'unité"), ("cp1252", "£"), ("gb18030", "价格")]


@pytest.mark.parametrize(("encoding", "name"), GUESSED)
def test_legacy_code_pages(read, encoding, name):
    frame = read(f"x;{name}\n1;2,5\n".encode(encoding))
    assert frame[name].tolist() == [2.5]
    assert "Guessed the encoding" in notes(frame)


@pytest.mark.parametrize(("encoding", "name"), GUESSED + TOO_FEW_LETTERS)
def test_a_stated_encoding_gives_the_names_and_any_guess_the_numbers(read, encoding, name):
    content = (f"x;{name}\n" + "".join(f"{row};2,5\n" for row in range(30))).encode(encoding)
    stated, guessed = read(content, encoding=encoding), read(content)
    assert (stated[name].tolist(), stated.attrs["notes"]) == ([2.5] * 30, [])
    assert_array_equal(guessed, stated)
    with pytest.raises(InputError, match=r"Guessed the encoding.*--encoding") as caught:
        find_column(guessed, "absent")
    assert f"available: 'x', {guessed.columns[1]!r}" in str(caught.value)


@pytest.mark.parametrize("cell", ["£{}", "-£{}.5", "¥{}"])
def test_a_misread_currency_sign_never_turns_numbers_into_text(read, cell):
    text = "k,x\n" + "".join(f"{row},{cell.format(row + 7)}\n" for row in range(30))
    with pytest.raises(InputError, match=r"line 2, column 'x'.*misread sign.*--encoding"):
        read(text.encode("cp1252"))
    assert read(text.encode("cp1252"), encoding="cp1252").equals(read(text))
    assert is_text(read(text.encode("cp1252"), encoding="cp1250")["x"])


@pytest.mark.parametrize(("encoding", "label"), [("cp932", "{}月"), ("cp1251", "Москва {}")])
def test_numbered_labels_are_no_misread_numbers(read, encoding, label):
    labels = [label.format(number) for number in range(1, 13)]
    text = "k,x\n" + "".join(f"{each},2.5\n" for each in labels)
    assert read(text.encode(encoding))["k"].tolist() == labels


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("$318.89", 318.89),
        ("-$5.5", -5.5),
        ("(1,234.50)", -1234.5),
        ("1.022,27 €", 1022.27),
        ("1\u202f234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,234,567", 1234567),
        ("1.234.567", 1234567),
        ("0,125", 0.125),
        ("−2.5", -2.5),
        ("1,5E-3", 0.0015),
        ("12.5%", 0.125),
        ("１２", 12),
        *((missing, np.nan) for missing in ("N/A", ".", "-", "", "NaN", "null")),
    ],
)
def test_number_spellings(read, cell, value):
    assert_allclose(read(f"k\tx\n1\t{cell}\n2\t3\n")["x"], [value, 3], rtol=1e-15)


@pytest.mark.parametrize("rows", [2, 30, 3000])
@pytest.mark.parametrize("cell", ["£1234.5", "1234,5 €", "1\u00a0234,5"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_unicode_among_digits_is_never_taken_for_a_code_page(read, cell, rows, encoding):
    frame = read(("k;€\n" + "".join(f"{row};{cell}\n" for row in range(rows))).encode(encoding))
    assert frame["€"].tolist() == [1234.5] * rows
    assert not frame.attrs["notes"]


@pytest.mark.parametrize("rows", [8, 40_000])
@pytest.mark.parametrize(
    "codes", [["007", "07"], ["1.1", "1.10"], ["120210000000000001", "120210000000000002"]]
)
def test_codes_that_numbers_would_merge_stay_text(read, codes, rows):
    cells = [codes[0], "5"] * (rows // 2)
    cells[rows // 2] = codes[1]  # far from both ends of a long file
    frame = read("code,x\n" + "".join(f"{cell},{i}.25\n" for i, cell in enumerate(cells)))
    assert frame["code"].tolist() == cells
    assert "would be one" in notes(frame)


def test_one_number_in_two_spellings_is_still_a_number(read):
    assert read("a,b\n5,-0.00\n5.0,0.00\n").to_dict("list") == {"a": [5, 5], "b": [0, 0]}
    assert numeric_columns(read("a,b\n1.5,1\n1.50,2\n"), "a")["a"].tolist() == [1.5, 1.5]


def test_decimal_mark_is_settled_by_the_column_then_the_table_then_the_option(read):
    assert read("a;b\n1.234;1\n2.5;2\n")["a"].tolist() == [1.234, 2.5]
    borrowed = read("a;b\n1.234;0,5\n")
    assert borrowed["a"].tolist() == [1234]
    assert "'1.234' as 1234" in notes(borrowed)
    assert read("a,b\n1.234,1\n")["a"].tolist() == [1.234]
    assert read("a;b\n1.234;1\n", decimal=",")["a"].tolist() == [1234]
    assert read("a;b\n1.234;1\n", decimal=".")["a"].tolist() == [1.234]


def test_one_column(read):
    assert read("price\n1,5\n2,25\n3\n").to_dict("list") == {"price": [1.5, 2.25, 3]}
    assert read("1,5\n2,25\n", decimal=",").to_dict("list") == {"1": [1.5, 2.25]}
    assert read("1,5\n2,25\n", separator=",").to_dict("list") == {"1": [1, 2], "2": [5, 25]}
    assert_array_equal(read("unit price\nN/A\n1\n2\n")["unit price"], [np.nan, 1, 2])


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d"),
        *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y", "%Y年%m月%d日"),
        *("%Y-%m-%dT00:00:00Z", "%Y-%m-%d 01:00:00.000+01:00", "%m/%d/%Y 12:00 AM"),
    ],
)
def test_date_spellings(read, spelling):
    frame = read("Date;x\n" + "".join(f"{day.strftime(spelling)};1\n" for day in DAYS[::-1]))
    assert frame["Date"].tolist() == DAYS


@pytest.mark.parametrize("cell", ["45303", "1705017600", "1705017600000", "12. Januar 2024"])
def test_other_dates(read, cell):
    assert read(f"Date;x\n{cell};1\n")["Date"].tolist() == DAYS[:1]


def test_numbers_under_other_names_are_not_dates(read):
    assert read("updates,volume\n45303,20240112\n").iloc[0].tolist() == [45303, 20240112]


def test_day_order_comes_from_the_option_or_another_column(read):
    text = "d,x\n01/02/2024,1\n"
    assert read(text, day_first=True)["d"].dt.month.tolist() == [2]
    assert read(text, day_first=False)["d"].dt.month.tolist() == [1]
    assert read("from,to\n01/02/2024,13/02/2024\n")["from"].dt.month.tolist() == [2]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("minutes", [["00"], ["00", "15", "30", "45"]])
def test_the_repeated_autumn_hour_keeps_its_order(read, minutes, step):
    times = [f"27.10.2024 0{hour}:{minute}" for hour in (1, 2, 2, 3) for minute in minutes]
    rows = [f"{time};{count},0\n" for count, time in enumerate(times)]
    assert read("Datum;x\n" + "".join(rows[::step]))["x"].tolist() == list(range(len(rows)))


def test_a_time_column_joins_the_date_before_it(read):
    frame = read("Date,Time,x\n2024-01-02,10:00,2\n2024-01-02,11:00,3\n2024-01-01,11:00,1\n")
    assert frame["x"].tolist() == [1, 2, 3]
    assert frame["Date"].dt.hour.tolist() == [11, 10, 11]


def test_descending_years_are_reversed(read):
    assert read("Year,x\n2024,1\n2023,2\n")["x"].tolist() == [2, 1]
    assert "newest first" in notes(read("Year,x\n2024,1\n2023,2\n"))


def test_quantities_with_suffixes_are_not_labels():
    assert not is_text(pd.Series(["1.2M", "3M", "950"]))
    assert is_text(pd.Series(["10th", "11th", "HS-grad"]))


def test_headers(read):
    assert read("0\t51\t0.0001\n1\t87\t0.0002\n").columns.tolist() == ["1", "2", "3"]
    assert read("a,1.5\nb,2.5\n").to_dict("list") == {"1": ["a", "b"], "2": [1.5, 2.5]}
    assert read("Date,7203,6758\n" + ROWS).columns.tolist() == ["Date", "7203", "6758"]
    assert read(",price\n0,1.5\n1,2.5\n").columns.tolist() == ["1", "price"]
    assert read("0,1\n0.5,1.5\n", header=True).to_dict("list") == {"0": [0.5], "1": [1.5]}
    assert read("0,1\n0.5,1.5\n", header=False)["1"].tolist() == [0, 0.5]
    assert read("a,a,b\n1,2,3\n").columns.tolist() == ["a", "a (2)", "b"]


def test_text_stays_text(read):
    frame = read("country,note,won\nNA,=cmd,TRUE\nDE,$x$,FALSE\nFR,?,TRUE\n")
    assert frame["country"].tolist() == ["NA", "DE", "FR"]
    assert frame["note"].dropna().tolist() == ["=cmd", "$x$"]
    assert frame["won"].tolist() == [1, 0, 1]
    assert [is_text(frame[name]) for name in frame] == [True, True, False]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("\ufeff \n,,\n", {}, "is empty"),
        (HEAD, {}, "no rows of data"),
        (bytes(range(256)), {}, "binary data"),
        ("<!DOCTYPE html><html>", {}, "HTML"),
        (b"\xd0\xcf\x11\xe0", {}, r"old \.xls"),
        (zipped({"a.csv": "", "b.csv": ""}), {}, "one file, but holds 'a.csv', 'b.csv'"),
        (zipped({"_rels/.rels": "http://purl.oclc.org/ooxml/"}), {}, "Strict Open XML; save"),
        (CLEAN + "2024-02-02,1\n", {}, "line 5 has 2 cell"),
        ("name,x\nbob,1\nann\n", {}, "line 3 has 1 cell"),
        (CLEAN + "2024-02-02\n", {}, "line 5 has 1 cell"),
        (CLEAN + "2024-02-02,5,614.67,1\n", {}, "line 5 has 4 cell"),
        ("a,b\n" + "1,2\n" * 300 + "1,2,3\n", {}, "line 302 has 3 cell"),
        ("a,b\n1,\n5,614.67,\n2,\n", {}, "line 3 has 3 cell"),
        ('a,b\n1,"2\n3,4\n', {}, "line 2 has .* unclosed quote"),
        ("d,x\n01/02/2024,1\n", {}, r"line 2, column 'd': '01/02/2024' .*--no-day-first"),
        ("d,x\n24-01-13,1\n", {}, "could start with the year"),
        ("d,x\n13/01/2024,1\n14/01/2024,1\n01/15/2024,1\n", {}, "line 4.* not a day-first date"),
        (CLEAN + "2024-02-30,1,2\n", {}, "line 5, column 'Date': '2024-02-30' is not a date"),
        (CLEAN + "soon,1,2\n", {}, "line 5, column 'Date': 'soon' is not a date"),
        ("a;b\n1.234;1\n", {}, r"line 2, column 'a': '1.234' could be 1.234 or 1234.*--decimal"),
        ('a,b\n"1,234",1\n', {}, "could be 1234 or 1.234"),
        ("a;b\n1,5;1\n2,5;1\n3.5;1\n", {}, "line 4, column 'a': '3.5' does not fit"),
        (CLEAN, {"decimal": ","}, "line 2, column 'a'.* does not fit"),
        ("1,5\n2,25\n", {}, "one number or several"),
        ("0,1\n0.5,1.5\n", {}, "line 1 .*--no-header"),
        ("1.5,oops\n2.5,3\n3.5,4\n", {}, "line 1 .*--no-header"),
        ("x\nä\n".encode("cp1252"), {"encoding": "utf-8"}, "line 2 is not valid utf-8"),
        (CLEAN, {"encoding": "martian"}, "encoding 'martian'"),
        (CLEAN, {"separator": ";;"}, "separator must be"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN, {"header": 0}, "header must be"),
        (CLEAN, {"sheet": "a"}, "only to xlsx"),
    ],
    ids=lambda value: str(value)[:30] if isinstance(value, str) else "",
)
def test_refusals(read, content, options, message):
    with pytest.raises(InputError, match=message) as caught:
        read(content, **options)
    assert "\n" not in str(caught.value)


def test_bad_paths(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot be read"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="directory"):
        read_table(tmp_path)


@pytest.mark.parametrize("bad", ["oops", "#DIV/0!", "1_000", "12²", "inf"])
@pytest.mark.parametrize("position", [0, 1, 3])
@pytest.mark.parametrize("before", ["", "a;", "2024-01-01;"])
def test_a_stray_cell_fails_when_its_column_is_used(read, bad, position, before):
    cells = ["1.022,27", "2,5", "3"]
    cells.insert(position, bad)
    frame = read(("k;x\n" if before else "x\n") + "".join(f"{before}{c}\n" for c in cells))
    assert not is_text(frame["x"])
    with pytest.raises(InputError, match=f"line {position + 2}, column 'x': '{bad}' is not"):
        numeric_columns(frame, ["x"])
    assert numeric_columns(frame.drop(position + 2), ["x"])["x"].tolist() == [1022.27, 2.5, 3]


def test_numeric_columns_of_any_frame():
    frame = pd.DataFrame(
        {"a": pd.array([1, None]), 7: ["$2.5", "N/A"], "c": [True, False], "d": [1, "x"]},
        index=["p", "q"],
    )
    numbers = numeric_columns(frame, ["a", 7, "c"])
    assert_array_equal(numbers, [[1, 2.5, 1], [np.nan, np.nan, 0]])
    assert set(numbers.dtypes) == {np.dtype("float64")}
    with pytest.raises(InputError, match="row 'q', column 'd': 'x' is not a number"):
        numeric_columns(frame, ["d"])


def test_find_column(read):
    frame = read("Close/Last,close,Open A,Open B,sc10,DE,DE/AT\n1,2,3,4,5,-,6\n")
    for name, label in {"close": "close", " CLOSE ": "close", "close/": "Close/Last"}.items():
        assert find_column(frame, name) == label
    for name, message in {
        "open": "several columns: 'Open A', 'Open B'",
        "clse": "no column 'clse'; nearest: 'close'",
        "sc1": "no column 'sc1'",
        "DE": "'DE' has no values",
    }.items():
        with pytest.raises(InputError, match=message):
            find_column(frame, name)


def test_in_time_order():
    days = pd.date_range("2024-01-01", periods=3)[::-1]
    for frame in (
        pd.DataFrame({"x": [3, 2, 1]}, days),
        pd.DataFrame({"x": [3, 2, 1]}, days.to_period("D")),
        pd.DataFrame({"x": [3, 2, 1], "day": days.tz_localize("UTC")}),
        pd.DataFrame({"x": [3, 2, 1], "day": days.date}),
    ):
        ordered = in_time_order(in_time_order(frame))
        assert ordered["x"].tolist() == [1, 2, 3]
        assert len(ordered.attrs["notes"]) == 1
        assert frame.attrs == {}
    assert in_time_order(pd.DataFrame({"x": [3, 1]}))["x"].tolist() == [3, 1]


def test_workbooks(read):
    rows = [["Prices"], [], ["Date", "a", "b"], [DAYS[0], 1022.27, -3], [DAYS[1], "0,5", 4]]
    rows.append([DAYS[2], 7, 5.25])
    assert_clean(read(workbook(about=[["Read me"]], prices=rows)))
    two = workbook(prices=rows, other=[["x", "y"], [1.234], [2, 3]])
    assert read(two, sheet="prices").index.tolist() == [4, 5, 6]
    assert read(two, sheet=2)["x"].tolist() == [1.234, 2]
    with pytest.raises(InputError, match=r"several sheets.*--sheet"):
        read(two)
    with pytest.raises(InputError, match="no sheet 'z'"):
        read(two, sheet="z")


def test_parquet(read):
    pytest.importorskip("pyarrow")
    content = read(CLEAN).set_index("Date")[::-1].to_parquet()
    assert_clean(read(content))
    with pytest.raises(InputError, match="not a readable Parquet"):
        read(content[:-20])


@pytest.mark.parametrize("content", [b"PAR1\x15", zipped({"[Content_Types].xml": ""})], ids="px")
def test_a_missing_extra_is_named(read, monkeypatch, content):
    for module in ("openpyxl", "pyarrow.parquet"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install openpyxl pyarrow"):
        read(content)


@pytest.mark.parametrize("cell", ["7.45€", "651 €", "✓", "\u200e−3.5\u200f", "名", "😀"])
@pytest.mark.parametrize("rows", [1, 300])
def test_utf8_that_is_mostly_symbols_is_read_as_utf8(tmp_path, cell, rows):
    (path := tmp_path / "table.csv").write_bytes(("Höchst [€],x\n" + f"{cell},1\n" * rows).encode())
    found = read_table(path)
    assert list(found.columns) == ["Höchst [€]", "x"] and not found.attrs["notes"]
    assert found.equals(read_table(path, encoding="utf-8"))
