import bz2
import gzip
import lzma
import re
from types import SimpleNamespace

import numpy as np
import pytest

from sparse_perceptron import Encoder
from sparse_perceptron.cli._flags import spelled
from sparse_perceptron.common.text import spreadsheet_safe
from sparse_perceptron.preprocessing.cells import as_categories
from sparse_perceptron.preprocessing.labels import class_indices, class_names
from sparse_perceptron.tables.formats import body
from sparse_perceptron.tables.formats.reader import read_file
from sparse_perceptron.tables.formats.source import ReadOptions, opened
from sparse_perceptron.tables.task import inputs_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLEAN = "größe,mass,kind\n1.5,1200,café\n-2.25,3,dog\n0.5,4e1,café\n"
VALUES = [[1.5, 1200], [-2.25, 3], [0.5, 40]]
LABELS = ["café", "dog", "café"]
BODY = CLEAN.split("\n", 1)[1]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(params=["with pyarrow", "without"])
def read(request, tmp_path, monkeypatch):
    if request.param == "without":
        monkeypatch.setattr(body, "find_spec", lambda name: None)

    def read(content, encoder=None, **options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        with opened(tmp_path / "t.csv") as source:
            data = read_file(source, ReadOptions(**options), encoder)
        x = inputs_of(source, data, Encoder(n_inputs=data.x.shape[1]))  # as for a model that fills nothing in
        names = None if data.reading.headerless else list(data.x)
        return SimpleNamespace(x=x, labels=data.labels, input_names=names, reading=data.reading)

    return read


VARIANTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "decimal commas": EUROPEAN,
    "grouped digits": EUROPEAN.replace("1200", "1.200,0"),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{cell}"' for cell in row.split(";")) for row in EUROPEAN.split("\n")
    ),
    "sep line": "sep=;\n" + EUROPEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "title": "Measurements, spring\n\n" + CLEAN,
    "padded title": "Measurements;;\n" + EUROPEAN,
    "index": ",größe,mass,kind\n0,1.5,1200,café\n1,-2.25,3,dog\n2,0.5,4e1,café\n",
    "r row names": 'größe mass kind\n"a" 1.5 1200 café\n"b" -2.25 3 dog\n"c" 0.5 4e1 café\n',
    "padding": CLEAN.replace(",", " , "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "label first": "kind,größe,mass\ncafé,1.5,1200\ndog,-2.25,3\ncafé,0.5,4e1",
    "no header": BODY,
    "no header but a title": "Measurements\n" + BODY,
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_tables_as_people_save_them(read, variant):
    data = read(VARIANTS[variant])
    assert (data.x.tolist(), data.labels.tolist()) == (VALUES, LABELS)
    assert data.input_names == (None if "no header" in variant else ["größe", "mass"])


@pytest.mark.parametrize(
    ("variant", "note"), [("title", "row 1 as a title"), ("index", "as an index"), ("windows-1252", "`encoding=`")]
)
def test_what_is_skipped_or_guessed_is_said(read, variant, note):
    with pytest.warns(UserWarning, match=note):
        read(VARIANTS[variant])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace(",3,", ",,"), r"row 3, column 2 \(mass\): the cell is empty"),
        ("Title\n\n" + CLEAN.replace(",3,", ",three,"), r"row 5, column 2 \(mass\): 'three' is not a number"),
        (CLEAN.replace(",3,", ",nan,"), "row 3, column 2.*empty or says so"),
        (CLEAN.replace(",3,", ",1_0,"), "row 3, column 2.*'1_0'"),
        (CLEAN.replace(",3,", ",1e99,"), "row 3, column 2.*overflows"),
        (CLEAN.replace(",3,", ",inf,"), "row 3, column 2.*not a number"),
        (CLEAN.replace(",3,", ","), "row 3.*2 cells"),
        (CLEAN.replace(",3,", ",3,4,"), "row 3.*4 cells"),
        (CLEAN.replace("dog", '"dog'), "row 3.*quote"),
        (CLEAN.replace("mass", "größe"), "columns 1 and 2"),
        (BODY.replace("1200", "oops"), "row 1, column 2"),
        (BODY.replace("1200", ""), "row 1, column 2.*empty"),
        ("1.5,,\n" + BODY, "row 1, column 2.*empty"),
        ("a;kind\n1,234;x\n2,345;y\n", "row 2, column 1.*--decimal"),
        (EUROPEAN.replace("1200", "1.200"), "row 2, column 2.*--decimal"),
        (EUROPEAN.replace("0,5", "0.5"), "row 4, column 1.*decimal mark"),
        ("400,410,oats\n1,2,x\n3,4,y\n", "--header"),
        ("a,b,kind\n", "no rows"),
        ("\n\n", "empty"),
        (b"\x01\x02\x03\0\x05\x06\x07\x08", "not a text file"),
        (lzma.compress(CLEAN.encode())[:-30], "damaged xz"),
        (bz2.compress(CLEAN.encode())[:20] + bytes(60), "damaged bz2"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated"),
    ],
)
def test_doubt_gets_a_message_with_its_place(read, content, message):
    with pytest.raises(ValueError, match="t.csv") as error:
        read(content)
    assert re.search(message, spelled(str(error.value)))


def test_options_settle_what_is_ambiguous(read):
    assert read("a;kind\n1,234;x\n", decimal=",").x.tolist() == [[1.234]]
    assert read("a;kind\n1,234;x\n", decimal=".").x.tolist() == [[1234]]
    assert read("400,410,oats\n1,2,x\n", header=True).input_names == ["400", "410"]
    assert read("a,kind\n1,żółw\n".encode("cp1250"), encoding="cp1250").labels.tolist() == ["żółw"]
    assert read("7,1,2\n8,3,4\n", label="1").labels.tolist() == ["7", "8"]
    assert read("My Class,b\n1,2\n", label=" my class").labels.tolist() == ["1"]


def test_later_files_are_matched_by_name(read):
    data = read(CLEAN)
    encoder = Encoder(input_names=data.input_names, class_names=["café", "dog"], reading=data.reading, n_inputs=2)
    later = read("id, MASS ,Größe\nx1,3,1.5\n", encoder)
    assert (later.x.tolist(), later.labels) == ([[1.5, 3]], None)
    assert read("1.5,3,dog\n", encoder).labels.tolist() == ["dog"]
    assert read("größe,mass,kind\n1.5,3,\n", encoder).x.tolist() == [[1.5, 3]]
    with pytest.raises(ValueError, match="lacks the columns 'mass'"):
        read("größe,weight\n1,2\n", encoder)


def test_labels():
    def labelled(*labels):
        return np.array(labels)

    assert class_names("f", labelled("10", "NA", "+1", "2", "1.0", "-1", "Na")) == ["-1", "+1", "2", "10", "Na"]
    assert class_names("f", labelled("a\xa0b", "a  b", "é", "e\u0301")) == ["a  b", "é"]
    assert class_indices(labelled("1", "Dog", "?"), ["dog", "+1"]).tolist() == [1, 0, -1]
    assert class_indices(labelled("NA"), ["EU", "NA"]).tolist() == [1]  # as release 1 trained it
    with pytest.raises(ValueError, match="row 1: the label 'eel'"):
        class_indices(labelled("dog", "eel"), ["dog", "cat"])
    with pytest.raises(ValueError, match="`label=`"):
        class_names("f", labelled(*np.linspace(0, 1, 60)))
    assert list(map(spreadsheet_safe, ["=1+1", "@a", "-x", "+a", "-1", "a=b"])) == [
        "'=1+1",
        "'@a",
        "'-x",
        "'+a",
        "-1",
        "a=b",
    ]


def test_a_large_table_in_pieces_is_the_same_and_knows_its_rows(read, monkeypatch):
    monkeypatch.setattr(body, "_PIECE_SIZE", 50)
    monkeypatch.setattr(body, "_PIECE_SIZE_PER_COLUMN", 1)
    content = "a,b,kind\n" + "".join(f'{n},{n / 2 if n != 70 else "true"},"x,{n % 2}"\n' for n in range(100))
    data = read(content)
    assert data.x.tolist() == [[n, n / 2 if n != 70 else 1] for n in range(100)]
    assert data.labels.tolist() == ["x,0", "x,1"] * 50
    for fault, message in (
        ("80,40.0,1,", "4 cells"),
        ("80,", "2 cells"),
        ("80,x,", "'x' is not"),
        ("80,1,2,3,", "5 cells"),
    ):
        with pytest.raises(ValueError, match=f"row 82.*{message}"):
            read(content.replace("80,40.0,", fault))


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_pyarrow_and_pandas_read_odd_cells_alike(delimiter, tmp_path, monkeypatch):
    numbers = ["1", "-2.50", "3e2", " 4", "5 ", "+6", ".5", "007", "", "NA", "?", '"8"', "true", "inf", "0x10", "1_0"]
    words = ["a", " a", "b c", '"d,e"', ' "f"', '"g""h"', 'i"j', '"k\nl"', '"m" ', "", " ", "NA", "01", "é", '""', '"']

    def outcome():
        try:
            with opened(tmp_path / "t.csv") as source:
                data = read_file(source, ReadOptions())
        except ValueError as error:
            return str(error)
        columns = (as_categories(cells) for _, cells in data.x.items())
        return [[values[code] for code in codes] for codes, values in columns], data.labels.tolist()

    rng = np.random.default_rng(0)
    drawn = ([[rng.choice(numbers), rng.choice(words), rng.choice(words)] for _ in range(2)] for _ in range(40))
    for odd in [[["1", 'i"j', '"'], ["2", "a", "b"]], *drawn]:
        rows = [["size", "colour", "kind"], *[["1.5", "red", "x"]] * 52, *odd]
        (tmp_path / "t.csv").write_text("".join(delimiter.join(row) + "\n" for row in rows), "utf-8")
        with monkeypatch.context() as patch:
            patch.setattr(body, "find_spec", lambda name: None)
            expected = outcome()
        assert outcome() == expected, odd
