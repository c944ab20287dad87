"""Files of starts, as people save them."""

import io
import zipfile

import numpy as np
import pytest

from qfpjax._cli.starts_file import read_starts_file

STARTS = np.array([[1.5, -2], [0.25, 3e-5]])
PLAIN = "1.5,-2\n0.25,3e-5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, shape=2, name="starts.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_starts_file(tmp_path / name, shape)

    return read


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


@pytest.mark.parametrize("shape", [2, None])
@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        "x,y\r\n1.5,-2\r\n0.25,3e-5\r\n,\r\n",
        "1.5, -2\r0.25, 3e-5",
        "Größe;Höhe\n1,5;-2\n0,25;3E-05\n".encode("cp1252"),
        "x\ty\r\n1,5\t\u22122\r\n0,25\t0,00003\r\n".encode("utf-16"),
        "sep=;\n1.5;-2\n0.25;3e-5\n",
        '"1,5",-2\n"0,25","0,00003"\n',
        "Starts; second try,,\n,,\n,x,y\n,1.5,-2\n,0.25,3e-5\n",
        ",0,1\n0,1.5,-2\n1,0.25,3e-5\n",
        '"","x","y"\n"a",1.5,-2\n"b",0.25,3e-5\n',
        *(f"{names}\n{PLAIN}" for names in ("x 1,x 2", "x[0],x[1]", "PM2.5,cost ($)", "Run 1.5")),
        f"x1,x2\nm/s^2,-\n{PLAIN}",
        saved(np.savetxt, STARTS, header="x y"),
        saved(np.savetxt, STARTS, header="seed=1"),
        saved(np.save, STARTS),
        saved(np.savez, STARTS),
        saved(np.savez_compressed, seed=1, starts=STARTS),
        saved(np.savez, x=STARTS, status=[0, 0]),
    ],
    ids=lambda content: repr(content[:20]),
)
def test_forms_of_the_same_starts(read, content, shape):
    np.testing.assert_array_equal(read(content, shape), STARTS)


@pytest.mark.parametrize(
    ("content", "shape", "starts"),
    [
        ("1,2,3,4\n", (2, 2), [[[1, 2], [3, 4]]]),
        ("1\n2.5\n", (), [1, 2.5]),
        ("x\n1,5\n2,25\n", 1, [[1.5], [2.25]]),
        ("1,5\n2\n", 1, [[1.5], [2]]),
        ("1,5\n2,25\n", 2, [[1, 5], [2, 25]]),
        ("x,y\n0,1\n2,3\n", 2, [[0, 1], [2, 3]]),
        ("0.0,1\n2,3\n", 2, [[0, 1], [2, 3]]),
        ("0,1\n", 2, [[0, 1]]),
        ("1,234;2,345\n", 2, [[1.234, 2.345]]),
    ],
)
def test_shape_says_what_a_row_is(read, content, shape, starts):
    np.testing.assert_array_equal(read(content, shape), np.array(starts, float), strict=True)


def workbook(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/workbook.xml", "")


@pytest.mark.parametrize(
    ("content", "shape", "message"),
    [
        (PLAIN, 3, r"2 columns, but `shape` is \(3,\)"),
        (saved(np.save, np.ones((2, 50))), 2, r"shape \(2, 50\), but `shape` is \(2,\)"),
        (saved(np.save, np.ones(2)), 2, r"first axis: \(count, 2\)"),
        (saved(np.save, np.array([["a", "b"]])), 2, "real numbers"),
        (saved(np.savez, a=STARTS, b=STARTS), 2, "arrays a, b. Name one"),
        (saved(np.savez, STARTS)[:99], 2, "not a zip file"),
        (saved(workbook), 2, "save the sheet as CSV"),
        (b"\xd0\xcf\x11\xe0\0\0\0\0", 2, "not text"),
        ("", 2, "no rows"),
        ("x,y\n", 2, "no rows"),
        ("1,2\n3\n", 2, "line 2 has 1 values, but line 1 has 2"),
        ("x,y\n1,5,2,5\n", None, "line 1 names 2 columns, but line 2 has 4"),
        ("1,2\n,3\n", 2, "line 2: an empty cell"),
        ("#N/A,#N/A\n1,2\n", 2, "line 1: '#N/A'"),
        ("x,y\n1,nan\n", 2, "line 2: 'nan'"),
        ("1,2\ntotal,2\n", 2, "line 2: 'total'"),
        ("1,5\n2,25\n", None, "line 1: '1,5' could be two numbers"),
        ("1,5\n2,25\n", 1, "could be two numbers"),
        ("1.234;2\n", 2, "'1.234' could have a decimal mark or a thousands"),
        ('"1,234",2\n', 2, "'1,234' could have a decimal mark or a thousands"),
        ("1.234,5;2\n", 2, "one decimal mark"),
        ("0,1\n1.5,2.0\n", 2, "line 1 could be a start or the numbers of the columns"),
        (",y\n1.5,2\n", 2, "first column has no name"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, shape, message):
    with pytest.raises(ValueError, match=f"starts.csv: .*{message}"):
        read(content, shape)


@pytest.mark.parametrize(
    "content",
    [
        "0,1\n3,2\n5,-4\n",
        "0;1\n1,5;2\n3,25;4,5\n",
        "0\t1\n1.5\t2\n",
        '"0","1"\n3,-2\n',
        "0 1 2\n3 4 5\n",
        "0\n7\n8\n",
        "A title\n0,1\n1.5,2.5\n",
        ",0,1\n,3,2\n",
    ],
)
def test_numbered_columns_do_not_pass_for_a_start(read, content):
    with pytest.raises(ValueError, match="could be a start or the numbers of the columns"):
        read(content, None)


@pytest.mark.parametrize("header", ["", "x,y\n"])
@pytest.mark.parametrize(
    "first",
    [
        "$1.5,$2",
        "\u20ac1.5,",
        "(1.5),(2)",
        "\u20131.5,\u20132",
        "'1.5,'2",
        "<1,low",
        "R$1,R$2",
        "USD 1.5,USD 2.0",
        "x=1,y=2",
        "np.float64(1.5),np.float64(2.0)",
        "?,?",
        "TRUE,FALSE",
    ],
)
def test_a_decorated_start_does_not_pass_for_a_header(read, header, first):
    with pytest.raises(ValueError, match=f"line {1 + bool(header)}: .* a header or a start"):
        read(f"{header}{first}\n{PLAIN}")


def test_numbers_among_words_below_a_header_are_a_start(read):
    with pytest.raises(ValueError, match=r"line 2: .* a header or a start"):
        read(f"x,y\nUSD 1,USD 2\n{PLAIN}")


@pytest.mark.parametrize("shape", [2, None])
@pytest.mark.parametrize(
    "content",
    [
        '"x" "y"\n"1" 1.5 -2\n"2" 0.25 3e-5\n',
        '"x"\t"y"\n"7"\t1.5\t-2\n"a b"\t0.25\t3e-5\n',
        '"x","y"\n"1",1.5,-2\n"2",0.25,3e-5\n',
        "Unnamed: 0,x,y\n0,1.5,-2\n1,0.25,3e-5\n",
        ",Unnamed: 0.1,Unnamed: 0,x,y\n0,0,4,1.5,-2\n1,1,9,0.25,3e-5\n",
    ],
)
def test_row_labels_are_no_variable(read, content, shape):
    np.testing.assert_array_equal(read(content, shape), STARTS)


def test_what_could_be_a_label_or_a_number_is_refused(read):
    with pytest.raises(ValueError, match=r"line 1 names 2 columns.*row label"):
        read("x y\n1 1.5 -2\n2 0.25 3e-5\n", None)
