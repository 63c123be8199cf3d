"""Text files as spreadsheets, R, Stata and people save them."""

import gzip

import pyarrow as pa
import pytest
from dyadreg import DyadregWarning, InputError
from dyadreg._read import ReadOptions, open_files, read
from hypothesis import given, settings
from hypothesis import strategies as st


def gzipped(content):
    return gzip.compress(content, mtime=0)  # a time stamp would differ between test workers


PLAIN = "i,j,x\nFR,NA,1234.5\nCÔTE,DE,-2\nDE,FR,\n"
VALUES = {"i": ["FR", "CÔTE", "DE"], "j": ["NA", "DE", "FR"], "x": [1234.5, -2, None]}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def values(path, columns="ijx", labels=(), **options):
    """What `load` gives, after checking that `batches` gives the same."""
    wanted = {"ids": ["i", "j"], "labels": labels}
    table = open_files(path, ReadOptions(**options)).load(list(columns), **wanted).table
    parts = list(open_files(path, ReadOptions(**options)).batches(list(columns), **wanted))
    assert all(part.schema == table.schema for part in parts)
    assert pa.concat_tables(parts).to_pydict() == table.to_pydict()
    return table.to_pydict()


FORMS = {
    "bars": PLAIN.replace(",", "|"),
    "gzip": gzipped(PLAIN.encode()),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "mac line ends": PLAIN.replace("\n", "\r"),
    "sep line": "sep=;\r\n" + PLAIN.replace(",", ";"),
    "titles": 'Flows, by pair\n\n"Two\nlines",,\nYear,2020\n' + PLAIN,
    "blank rows": PLAIN.replace("\n", "\n,,\n \n\n") + "\x1a",
    "blank rows in cp1252": PLAIN.replace("\n", "\n,,\n \n").encode("cp1252"),
    "empty columns": "".join(f",{line},,\n" for line in PLAIN.splitlines()),
    "trailing separator": PLAIN.replace("\n", ",\n").replace("x,", "x"),
    "thousands": PLAIN.replace("1234.5", '"1,234.5"').replace("-", "−"),
    "german": "i;j;x\nFR;NA;1.234,5\nCÔTE;DE;-2\nDE;FR;#N/A\n",
    "french": "i;j;x\nFR;NA;1\u202f234,5\nCÔTE;DE;-2\nDE;FR;..\n",
    "write.csv": '"","i","j","x"\n"1","FR","NA",1234.5\n"2","CÔTE","DE",-2\n"3","DE","FR",NA\n',
    "write.table": '"i" "j" "x"\n"1" "FR" "NA" 1234.5\n"2" "CÔTE" "DE" -2\n"3" "DE" "FR" NA\n',
    "write.table with commas": '"i" "j" "x" "k"\n"FR" "NA" 1234.5 "a, b"\n"CÔTE" "DE" -2 "a, b"\n'
    '"DE" "FR" NA "a, b"\n',
    "stata": "i\tj\tx\nFR\tNA\t1.2345e+03\nCÔTE\tDE\t-2\nDE\tFR\t.a\n",
    "spaced quotes": '"i", "j", "x"\n"FR", "NA", 1234.5\n"CÔTE", "DE", -2\n"DE", "FR", \n',
    "unused faults": b"i,j,x,z,z\nFR,NA,1234.5,\xff,1\nC\xc3\x94TE,DE,-2,2,oops\nDE,FR,,3,\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms(saved, form):
    assert values(saved(FORMS[form])) == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n \n", "empty"),
        ("i,j,x", "no rows"),
        ("a,b,1.5\nb,c,2.5\n", "no header"),
        (PLAIN + "FR,D", "line 5.*cut off"),
        (PLAIN + "FR,DE,1,5\n", "line 5.*ragged"),
        ('i,j,x,z\na,b,1,"open\nb,c,2,k\n', "line 2.*quote"),
        (gzipped(PLAIN.encode() * 50)[:-20], "cut off"),
        ("i,j,x,x\na,b,1,2\n", "'x' appears twice"),
        ("i,j,xx\na,b,1\n", "Did you mean 'xx'"),
        ('i,j,x\na,b,"1,234"\nb,c,5\n', "line 2.*'1,234'.*decimal"),
        ("i;j;x\na;b;1.234\nb;c;5\n", "ambiguous"),
        ("i;j;x\na;b;1.5\nb;c;2.5\nc;d;3,5\n", "line 4.*'3,5'"),
        ('T\n\ni,j,x\n"a\na",b,1\n\n,,\nb,c,2\nc,d,oops\n', "line 9.*'oops'"),
        ("i,j,x\na,b,$12\nb,c,15%\n", r"line 2.*'\$12'"),
        ("i,j,x\na,b,1\na,b,2\n" + "b,c,n.a.\n" * 9, "line 4.*'n.a.'"),
        (PLAIN.encode() + b"\xd4x,DE,1\n", "line 5.*encoding"),
        (b"\xd0\xcf\x11\xe0abc", "xlsx"),
    ],
)
def test_refusals_name_the_cause(saved, content, message):
    with pytest.raises(InputError, match=message) as caught:
        values(saved(content))
    assert "data.csv" in str(caught.value)


def test_what_settles_a_comma(saved):
    path = saved("x;y\n1,234;2\n")
    assert values(path, "x", decimal=",") == {"x": [1.234]}
    assert values(path, "x", thousands=",") == {"x": [1234]}
    assert values(saved("x;y\n1,234;2,5\n"), "x") == {"x": [1.234]}
    assert values(saved("x;y\n1,234;2.5\n"), "x") == {"x": [1234]}


def test_na_is_judged_over_both_id_columns(saved):
    assert values(saved("i,j\nNA,FR\nN/A,DE\n"), "ij")["i"] == ["NA", None]
    assert values(saved("i,j,x\nNA,FRA,1\nUSA,DEU,2\n"))["i"] == [None, "USA"]
    assert values(saved("x,y\nYES,1\nNO,2\nNA,3\n"), "x")["x"] == ["YES", "NO", None]


def test_types(saved):
    files = open_files(saved("a,b,c,d,e\n1,TRUE,x,1.5,\n2,False,y,Inf,NA\n"))
    types = files.load(list("abcde"), labels=["a"]).table.schema.types
    assert types == [pa.int64(), pa.bool_(), pa.string(), pa.float64(), pa.float64()]


def test_surprises_far_below_the_head(saved):
    rows = 300_000
    text = "i,j,x,y\n" + "NA,abc,1,1.234\n" * rows + 'FR,CÔTE,2.5,"1,5"\n'
    path = saved(text.encode("cp1252"))
    found = values(path, "ijxy")
    assert [found[name][0] for name in "ijxy"] == ["NA", "abc", 1, 1234]
    assert [found[name][-1] for name in "ijxy"] == ["FR", "CÔTE", 2.5, 1.5]
    assert len(list(open_files(path).batches(["x"]))) > 1
    with pytest.raises(InputError, match=f"line {rows + 2}.*'oops'"):
        open_files(saved(text.replace("2.5", "oops"))).batches(["x"])


def test_read_keeps_ids(saved):
    big = 2**53 + 1
    frame = read(saved(f"a,b,c,d,e,\nNA,007,{big},{big}.0,{2**70},\nFR,7,,1.0,1,\n"))
    assert list(frame) == list("abcde")
    assert frame.iloc[0].tolist() == ["NA", "007", big, big, str(2**70)]
    assert frame["c"].isna().tolist() == [False, True]


def test_read_warns_of_stray_text(saved):
    with pytest.warns(DyadregWarning, match="line 3.*'x'.*'oops'.*kept as text"):
        frame = read(saved("x,y\n1.5,1\noops,2\n2.5,3\n"))
    assert frame["x"].tolist() == ["1.5", "oops", "2.5"]


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";;"},
        {"decimal": "x"},
        {"thousands": "5"},
        {"decimal": ",", "thousands": ","},
        {"encoding": "zip"},
        {"sheet": 1.5},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        ReadOptions(**options)


def test_tab_typed_on_a_command_line():
    assert ReadOptions(sep="\\t") == ReadOptions(sep="tab") == ReadOptions(sep="\t")


PIECES = [*',;\t|"\n\r .-=\0\ufeffé1', "NA", "1,234", "2.5", "sep=", "ab", "TRUE", "9" * 20]
STARTS = [b"", b"\xff\xfe", b"\x1f\x8b", b"PAR1\x15", b"PK\x03\x04", b"<stata_dta>", b"ARROW1\0\0"]
NOISE = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)
CELL = st.lists(st.sampled_from(PIECES), max_size=2).map("".join)
ROWS = st.lists(st.tuples(CELL, CELL, CELL).map(";".join), max_size=5).map("\n".join)


@pytest.mark.filterwarnings("ignore::dyadreg.DyadregWarning")
@settings(derandomize=True, deadline=None, max_examples=500, database=None)
@given(
    st.one_of(
        st.one_of(st.text(), NOISE, ROWS.map("a;b;c\n".__add__)).map(str.encode),
        st.tuples(st.sampled_from(STARTS), st.binary()).map(b"".join),
    )
)
def test_anything_gives_a_result_or_an_input_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "anything.csv"
    path.write_bytes(content)
    try:
        files = open_files(path)
        rows = len(files.load_all().table)
        names, ids = files.names, files.names[:1]
        assert len(files.load(names, ids=ids).table) == rows
        assert sum(map(len, files.batches(names, ids=ids))) == rows
    except InputError as error:
        assert path.name in str(error)


def test_a_list_of_codes_does_not_make_points_thousands(saved):
    assert values(saved('x,codes\n1.234,"1,2"\n5,"3,4"\n'), "x") == {"x": [1.234, 5]}
