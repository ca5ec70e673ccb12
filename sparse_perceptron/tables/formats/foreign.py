"""Formats that cannot be read, so that a refusal can name them."""

import re

from .source import Source

_AS_CSV = "save it as CSV or Parquet"
_BY_MAGIC = {
    b"\x89HDF": ("an HDF5 file", _AS_CSV),
    b"MATLAB 7.3": ("a MATLAB 7.3 file", "save it with the option -v7"),
    b"\xd0\xcf\x11\xe0": ("an old Excel or Office file", "save it as xlsx or CSV"),
    b"ARROW1": ("a Feather or Arrow file", _AS_CSV),
    b"FEA1": ("a Feather file", _AS_CSV),
    b"\x93NUMPY": ("a single NumPy array (.npy)", "save x and y together with numpy.savez"),
    b"SQLite format 3": ("an SQLite database", _AS_CSV),
    b"Obj\x01": ("an Avro file", _AS_CSV),
    b"RDX": ("an R data file", _AS_CSV),
    b"X\n\0\0": ("an R data file", _AS_CSV),
    b"$FL2": ("an SPSS file", _AS_CSV),
    b"<stata_dta>": ("a Stata file", _AS_CSV),
    b"%%MatrixMarket": ("a Matrix Market file", "save it as svmlight or NPZ, with its labels"),
    b"%PDF": ("a PDF file", _AS_CSV),
    b"\x89PNG": ("a PNG image", "put images into an NPZ or IDX file"),
    b"\xff\xd8\xff": ("a JPEG image", "put images into an NPZ or IDX file"),
    b"\x28\xb5\x2f\xfd": ("packed with Zstandard", "unpack it, or pipe it to `data='-'`"),
    b"7z\xbc\xaf": ("a 7z archive", "unpack it"),
    b"Rar!": ("a RAR archive", "unpack it"),
    **{bytes([0x80, protocol]): ("a Python pickle", _AS_CSV) for protocol in (2, 3, 4, 5)},
}
_BY_SUFFIX = {
    ".vw": ("in Vowpal Wabbit's format", "save it as svmlight or CSV"),
    ".sas7bdat": ("a SAS file", _AS_CSV),
    ".dta": ("a Stata file", _AS_CSV),
    ".orc": ("an ORC file", _AS_CSV),
    ".ods": ("an OpenDocument spreadsheet", "save it as xlsx or CSV"),
    ".tar": ("a tar archive", "unpack it"),
    ".tgz": ("a tar archive", "unpack it"),
    ".pt": ("a PyTorch file", "save x and y with numpy.savez"),
    ".safetensors": ("a safetensors file", "give it as the model, not as the data"),
}
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|html|table)", re.IGNORECASE)
# A label, perhaps a weight and a tag, a bar, and then features. A table of bars has neither names nor spaces there.
_WABBIT_ROW = re.compile(r"[-+\d.:, ]*('?\w+)?(\s\|\w+(:[\d.]+)? \S|\|\S* [^|\s]+:[-+\d.]|\s\| [^|\s]+ [^|\s]+[^|]*$)")


def refuse_by_start(source: Source) -> None:
    start = source.start()
    found = next((what for magic, what in _BY_MAGIC.items() if start.startswith(magic)), None)
    if start[257:262] == b"ustar":
        found = _BY_SUFFIX[".tar"]
    _refuse(source, found or _BY_SUFFIX.get(source.suffix))


def refuse_by_text(source: Source, text: str) -> None:
    head = text[: 2**16]
    lines = [line[:200] for line in head.split("\n")[:20] if line.strip()]
    if _MARKUP.match(head):
        _refuse(source, ("XML or HTML", _AS_CSV))
    is_wabbit = lines and _WABBIT_ROW.match(lines[0]) and sum(map(bool, map(_WABBIT_ROW.match, lines))) > len(lines) / 2
    if is_wabbit and source.suffix not in (".csv", ".tsv", ".psv"):
        _refuse(source, _BY_SUFFIX[".vw"])


def _refuse(source: Source, found: tuple[str, str] | None) -> None:
    if found:
        raise ValueError(f"{source} is {found[0]}, which cannot be read; {found[1]}")
