"""A table gives the same result however it was saved, or a message that names the cause."""

import datetime
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pmjp_jax import DataError, LimitError, Model, PmjpWarning, load_data, resource_limits

pytestmark = pytest.mark.filterwarnings("error::pmjp_jax.errors.PmjpWarning")

MODEL = Model({"X": "data"}, {}, {"die": "X -> 0 @ X"}, {"in_bed": "normal(X, 1)"})
CLEAN = "time,X,in_bed\n0,1200,1.5\n0.5,,-2.25\n2,7,\n"
CELLS = [["time", "X", "in_bed"], [0, 1200, 1.5], [0.5, None, -2.25], [2, 7, None]]
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without its mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": "time,X,in_bed,note\n0,1200,1.5,été\n0.5,,-2.25,\n2,7,,\n".encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "padding tabs": "time\tX\tin_bed\n0\t1200\t1.5\n0.5\t\tNA\t-2.25\n2\t\t7\t\tNA\n",
    "fixed decimals": "time\tX\tin_bed\n0.000\t1200.000\t1.500\n0.500\t\t-2.250\n2.000\t7.000\t\n",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": "time;X;in_bed\n0;1.200;1,5\n0,5;;-2,25\n2;7;\n",
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "thousands spaces": CLEAN.replace("1200", "1\u00a0200"),
    "single spaces": "time X in_bed\n0 1200 1.5\n0.5 NA -2.25\n2 7 NA\n",
    "aligned, with gaps": "time     X  in_bed\n   0  1200     1.5\n 0.5         -2.25\n   2     7\n",
    "aligned, spaces in names": "time  X     in bed\n0     1200  1.5\n0.5   NA    -2.25\n2     7     NA\n",
    "printed frame": "   time     X in_bed\n0   0.0  1200   1.50\n1   0.5   NaN  -2.25\n2   2.0     7    NaN\n",
    "NumPy": "# time X in_bed\n0.0e+00 1.2e+03 1.5\n5e-01 nan -2.25\n2 7 nan\n",
    "Markdown": "| time | X | in_bed |\n|---|--:|---|\n| 0 | 1200 | 1.5 |\n| 0.5 | | -2.25 |\n| 2 | 7 | |\n",
    "title": 'Counts of X, over "time\n\nDate,2024-01-01\n' + CLEAN,
    "title over spaces": "X over time\ntime X in_bed\n0 1200 1.5\n0.5 NA -2.25\n2 7 NA\n",
    "comments": "# from the ward\n" + CLEAN + "#3,5,5\n# recounted, twice, in, all\n",
    "units and footnote": "Time (days),X,in_bed\nd,people,m2\n0,1200,1.5\n0.5,,-2.25\n2,7,\nSource: survey 2020\n",
    "empty rows": "\n,,\ntime,X,in_bed\n\n0,1200,1.5\n,,\n0.5,,-2.25\n2,7\n,,\n",
    "repeated header": "time,X,in_bed\n0,1200,1.5\ntime,X,in_bed\n0.5,,-2.25\n2,7,\n",
    "R write.csv": '"","time","X","in.bed"\n"1",0,1200,1.5\n"2",0.5,NA,-2.25\n"3",2,7,NA\n',
    "R write.table": '"time" "X" "in_bed"\n"4" 0 1200 1.5\n"5" 0.5 NA -2.25\n"9" 2 7 NA\n',
    "case and spaces": ' TIME , x,"In Bed" \n0 , 1200.0, 1.5\n.5,n/a,−2.25\n2,7,#N/A\n',
    "unsorted": "in_bed,X,time\n,7,2\n1.5,1200,0\n-2.25,,0.5\n",
    "trailing separators": "time,X,in_bed\n0,1200,1.5,\n0.5,,-2.25,\n2,7,,\n",
}


@pytest.fixture
def load(tmp_path):
    def read(content, model=MODEL, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_data(path, model, **options)

    return read


def assert_is_the_clean_table(data):
    (series,) = data.series
    assert (data.columns, series.label, series.start) == (("X", "in_bed"), "1", 0)
    np.testing.assert_array_equal(series.times, [0, 0.5, 2])
    np.testing.assert_array_equal(series.readings, [[1200, 1.5], [np.nan, -2.25], [7, np.nan]])


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("form", FORMS)
def test_saved_form_reads_as_the_clean_table(load, form):
    assert_is_the_clean_table(load(FORMS[form]))


def test_sources_in_memory():
    frame = pd.read_csv(io.StringIO(CLEAN))
    for source in (
        frame,
        frame.set_index("time"),
        frame.convert_dtypes(),
        frame.astype(str),
        frame.to_dict("list"),
        frame.set_index("time").to_xarray(),
        io.StringIO(CLEAN),
        io.BytesIO(CLEAN.encode()),
    ):
        assert_is_the_clean_table(load_data(source, MODEL))


def test_workbook_finds_its_sheet_and_header(load):
    data = load(workbook(notes=[["Read me"]], counts=[["Ward census"], [], *CELLS]))
    assert_is_the_clean_table(data)
    assert list(data.series[0].rows) == [4, 5, 6]


def test_workbook_with_two_tables_asks_for_the_sheet(load):
    content = workbook(first=CELLS[:2], second=CELLS)
    with pytest.raises(DataError, match=r"'first' or 'second'.*sheet="):
        load(content)
    with pytest.raises(DataError, match="Did you mean 'second'"):
        load(content, sheet="secnd")
    assert_is_the_clean_table(load(content, sheet="second"))


def test_workbook_dates(load):
    rows = [CELLS[0], [datetime.date(2020, 2, 28), 5], [datetime.datetime(2020, 3, 1, 12), 3]]
    assert list(load(workbook(counts=rows)).series[0].times) == [0, 2.5]


def test_formula_without_a_result_is_not_a_blank(load):
    with pytest.raises(DataError, match=r"row 5, column 'X'.*no saved result"):
        load(workbook(counts=[*CELLS, [3, "=B4-1", 1]]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,X,in_bed\n", "no rows of data"),
        ("0,1200,1.5\n1,3,2\n", "no time column"),
        ("day,date,X,in_bed\n0,2020-01-01,5,1\n", "'day' or 'date'"),
        ("time,X,X,in_bed\n0,5,5,1\n", "columns 2 and 3 are both named 'X'"),
        ("time,X,in_bed\n0,5,1\n1,4,1,5\n", "row 3: 4 cells stand under 3"),
        ('time,X,in_bed,note\n0,5,1,"tall\n1,4,1,\n', "row 2: a quoted cell"),
        ("time X in_bed\n0 5 1\n1 4\n", "row 3: there are fewer cells"),
        ("time,X,in_bed\n0,5,~0.1\n", "row 2, column 'in_bed': '~0.1' is not a number"),
        ("time,X,in_bed\n0,5,10²\n", "is not a number"),
        ("time,X,in_bed\n0,5,1e999\n", "not a finite number"),
        ("time,X,in_bed\n0,5,1\n,4,1\n", "row 3, column 'time': the time is blank"),
        ("time;X;in_bed\n0;5;1,5\n1;4;2.5\n", "decimal comma, but '2.5' has a decimal point"),
        ("time;X;in_bed\n0;5;1.250\n", "could be 1.25 or 1250"),
        ("time\tX\tin_bed\n0\t5\t1,250\n", "could be 1.25 or 1250"),
        ('time,X,in_bed\n0,5,"1,5"\n1,4,2.125\n', "could be 2.125 or 2125"),
        ("time\tX\tin_bed\n0\t2.000\t1\n1\t980\t1\n", "could be 2 or 2000"),
        ("time,X,in_bed\n12:30,5,1\n", "is a time of day"),
        (b"\x1f\x8b\x08\x00", "gzip"),
        (b"\xd0\xcf\x11\xe0\xa1", r"Save it as \.xlsx"),
        (b"PK\x03\x04 cut short", "damaged workbook"),
    ],
)
def test_unclear_file_names_the_cause(load, content, message):
    with pytest.raises(DataError, match=rf"counts\.csv.*{message}"):
        load(content)


@pytest.mark.parametrize(("decimal", "value"), [(".", 1.25), (",", 1250)])
def test_decimal_option_settles_the_mark(load, decimal, value):
    assert load("time;X;in_bed\n0;5;1.250\n", decimal=decimal).series[0].readings[0, 1] == value


def test_assumed_code_page_is_announced_where_it_shows(load):
    content = "series,time,X,in_bed\nКиев,0,5,1\n".encode("cp1251")
    with pytest.warns(PmjpWarning, match="encoding="):
        load(content)
    assert load(content, encoding="cp1251").series[0].label == "Киев"
    with pytest.raises(DataError, match="not a known encoding"):
        load(content, encoding="russian")


def test_totals_and_dashes_are_announced(load):
    with pytest.warns(PmjpWarning, match="row 5: the row 'Total' is left out"):
        assert_is_the_clean_table(load(CLEAN + "Total,1207,-0.75\n"))
    with pytest.warns(PmjpWarning, match="dashes in 'X'"):
        assert_is_the_clean_table(load(CLEAN.replace(",,", ",-,")))


def test_a_label_may_begin_with_a_hash(load):
    content = "series,time,X,in_bed\n# a comment\n# 1,0,5,1\n#2,0,4,1\n"
    assert [series.label for series in load(content).series] == ["#2", "# 1"]
    with pytest.warns(PmjpWarning, match="read as the label of a series"):
        load(content + "3,0,4,1\n")


def test_missing_file_suggests_its_neighbour(load, tmp_path):
    load(CLEAN)
    with pytest.raises(DataError, match=r"Did you mean 'counts\.csv'"):
        load_data(tmp_path / "count.csv", MODEL)
    with pytest.raises(DataError, match="is a folder"):
        load_data(tmp_path, MODEL)


def test_file_size_is_limited_before_reading(load):
    with resource_limits(file_size=20), pytest.raises(LimitError, match=r"counts\.csv holds .*--max-file-size"):
        load(CLEAN)


def test_workbook_is_limited_by_its_unpacked_size(load):
    buffer = io.BytesIO(workbook(counts=CELLS))
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 2_000_000)
    with resource_limits(file_size=1e6), pytest.raises(LimitError, match="unpacks to"):
        load(buffer.getvalue())


def test_a_table_is_limited_by_its_extent(load):
    for content in (workbook(counts=[*CELLS, {"XFD": 1}, *[[3, 1]] * 50]), "time,X" + ",a" * 999 + "\n0,1" * 999):
        with resource_limits(file_size=1e6), pytest.raises(LimitError, match="spreads to"):
            load(content)


def test_reading_files_imports_neither_jax_nor_pandas(tmp_path):
    (tmp_path / "m.toml").write_text('[species]\nX = 1200\n[reactions]\ndie = "X -> 0 @ X"\n')
    (tmp_path / "d.csv").write_text(CLEAN)
    program = (
        "import sys, pmjp_jax as pmjp; pmjp.load_data(sys.argv[2], pmjp.load_model(sys.argv[1]));"
        "print({'jax', 'pandas'} & sys.modules.keys())"
    )
    command = [sys.executable, "-c", program, tmp_path / "m.toml", tmp_path / "d.csv"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip() == "set()"
