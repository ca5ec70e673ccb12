"""One entry for all of users' files: tells the format from the content, and hands over to its reader."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

from ...common.text import note
from ...preprocessing.encoder import Encoder
from .arrays import is_idx, read_idx, read_mat, read_npz, zip_members
from .source import MAX_INPUTS, ReadOptions, Source, Table, is_text, refuse_by_start, refuse_by_text
from .svmlight import looks_like_svmlight, read_svmlight, within_width
from .text import TextBlock, text_blocks, whole_text

_COLUMN_OPTIONS = ("weight", "ignore", "use", "categorical", "text", "numeric")
_JSON = re.compile(r'\s*(\{\s*("[^"\n]*"\s*:|\})|\[\s*[\[{])')
_CELLS = re.compile(r"[^:#]*[,;\t|][^:]*")
_PAIRS = re.compile(r"[-+\d.,]+( (qid|\d+):[-+\d.eE]+){2}")
_ARFF = re.compile(r"(?:\s*+%[^\n]*+)*+\s*+@relation", re.IGNORECASE)


def read_file(source: Source, options: ReadOptions, encoder: Encoder | None = None) -> Table:
    """Read a training file or, given the `encoder` of one, a later file in the same way."""
    if (data := _read_binary(source, options, encoder)) is None:
        block = whole_text(source, options.encoding, encoder.reading.encoding if encoder else None)
        data = text_parser(source, block, options, encoder)(block)
    if not data.x.shape[0]:
        raise ValueError(f"{source} has no rows")
    return _sized(source, data, encoder)


def read_in_blocks(source: Source, options: ReadOptions, encoder: Encoder) -> Iterator[Table]:
    """The same for a later file, in constant memory where it is a text table or svmlight."""
    if (data := _read_binary(source, options, encoder)) is not None:
        yield _sized(source, data, encoder)
        return
    blocks = text_blocks(source, options.encoding, encoder.reading.encoding, fewest_lines=1)
    first = next(blocks)
    if _must_be_read_whole(first, options) or encoder.reading.transposed:
        first = TextBlock(first.text + "".join(block.text for block in blocks))
    parse = text_parser(source, first, options, encoder)
    for block in chain([first], blocks):
        yield _sized(source, parse(block), encoder)


def stream_blocks(source: Source, options: ReadOptions, fewest_lines: int) -> Iterator[TextBlock]:
    """Of a file to learn in one pass."""
    refusal = ValueError(
        f"`stream=True` reads CSV, TSV, JSON Lines and svmlight, row by row; train on {source} without it"
    )
    if _binary_format(source):
        raise refusal
    for block in text_blocks(source, options.encoding, None, fewest_lines):
        if block.first_line == 1 and _must_be_read_whole(block, options):
            raise refusal
        yield block


def text_parser(
    source: Source, first: TextBlock, options: ReadOptions, encoder: Encoder | None
) -> Callable[[TextBlock], Table]:
    """What reads the first block and those after it."""
    refuse_by_text(source, first.text)
    _refuse_sheet(source, options, encoder)
    if _JSON.match(first.text[: 2**16]):
        return lambda block: _with_encoding(_json_table(source, block, options, encoder), options)
    has_text_columns = encoder is not None and any(column.kind != "number" for column in encoder.columns or ())
    if _is_svmlight(source, first.text, is_table=options.delimiter is not None or has_text_columns):
        _refuse_table_options(source, options, "svmlight")
        if options.label is not None:
            note(source, "`label=` does not apply: in svmlight, the label is the first word of each row")
        return _svmlight_parser(source, options, encoder)
    if _is_arff(first):
        return lambda block: _with_encoding(_arff_table(source, block, options, encoder), options)
    from .delimited import text_table

    read = text_table(source, first.text, options, encoder)
    return lambda block: _with_encoding(read(block), options)


def _is_svmlight(source: Source, text: str, *, is_table: bool) -> bool:
    """The file's ending settles only what its content leaves open."""
    first = text[: 2**16].partition("\n")[0]
    if source.suffix in (".svm", ".svmlight", ".libsvm"):
        return looks_like_svmlight(text) or not _CELLS.fullmatch(first)
    if source.suffix in (".csv", ".tsv"):
        return not is_table and bool(_PAIRS.match(first)) and looks_like_svmlight(text)
    return not is_table and looks_like_svmlight(text)


def _arff_table(source: Source, block: TextBlock, options: ReadOptions, encoder: Encoder | None) -> Table:
    from .delimited import table_of_frame
    from .frames import read_arff

    frame, lines, weights = read_arff(source, block.text)
    data = table_of_frame(source, frame, options, encoder, lines)
    if weights is None or options.transpose:
        return data
    return replace(data, weights=weights if data.weights is None else weights * data.weights)


def _json_table(source: Source, block: TextBlock, options: ReadOptions, encoder: Encoder | None) -> Table:
    from .delimited import table_of_frame
    from .frames import read_json, with_absent_keys

    frame, lines = read_json(source, block)
    if encoder is not None and encoder.input_names:
        frame = with_absent_keys(source, frame, encoder.input_names, is_first_block=block.first_line == 1)
    return table_of_frame(source, frame, options, encoder, lines)


def _svmlight_parser(source: Source, options: ReadOptions, encoder: Encoder | None) -> Callable[[TextBlock], Table]:
    def parse(block: TextBlock) -> Table:
        nonlocal encoder
        data = read_svmlight(source, block, encoder)
        if encoder is not None:  # what one block has settled holds for the next
            encoder = replace(encoder, reading=replace(encoder.reading, first_index=data.reading.first_index))
        return _with_encoding(data, options)

    return parse


def _with_encoding(data: Table, options: ReadOptions) -> Table:
    return replace(data, reading=replace(data.reading, encoding=options.encoding))


def _is_arff(first: TextBlock) -> bool:
    return bool(_ARFF.match(first.text[: 2**20]))


def _must_be_read_whole(first: TextBlock, options: ReadOptions) -> bool:
    is_json_array = first.text.lstrip().startswith("[") and bool(_JSON.match(first.text[: 2**16]))
    return _is_arff(first) or is_json_array or bool(options.transpose)


def _binary_format(source: Source) -> str | None:
    refuse_by_start(source)
    start = source.start()
    suffix = "" if is_text(start) else source.suffix
    if start.startswith(b"PK\x03\x04") or suffix == ".npz":
        return "zip"
    if start.startswith(b"PAR1") and not start.isascii():
        return "Parquet"
    if start.startswith(b"MATLAB ") or (source.suffix == ".mat" and b"\0" in start):
        return "MATLAB"
    return (
        "IDX"
        if is_idx(start) or suffix == ".idx" or ("ubyte" in source.path.name[-9:] and not is_text(start))
        else None
    )


def _read_binary(source: Source, options: ReadOptions, encoder: Encoder | None) -> Table | None:
    kind, label_array = _binary_format(source), encoder.reading.label_array if encoder else None
    if kind is None:
        return None
    if kind != "zip":
        _refuse_sheet(source, options, encoder)
    if kind == "IDX":
        _refuse_table_options(source, options, kind)
        return read_idx(source, options, encoder)
    content = source.content()
    members = zip_members(source, content) if kind == "zip" else []
    if kind == "Parquet" or "xl/workbook.xml" in members:
        from . import delimited, frames, workbook

        if kind == "Parquet":
            return delimited.table_of_frame(source, frames.read_parquet(source, content), options, encoder)
        wanted = (encoder and encoder.input_names) or ([] if options.label is None else [options.label])
        text = workbook.as_csv(source, content, options, [name for name in wanted if name not in options.unused])
        return delimited.text_table(source, text, replace(options, delimiter=","), encoder)(TextBlock(text))
    if not all(member.endswith(".npy") for member in members):
        raise ValueError(f"{source} is a zip archive, but neither NPZ nor xlsx; unpack it")
    _refuse_table_options(source, options, "MATLAB" if kind == "MATLAB" else "NPZ")
    return (read_mat if kind == "MATLAB" else read_npz)(source, content, options, label_array)


def _refuse_table_options(source: Source, options: ReadOptions, kind: str) -> None:
    for option in _COLUMN_OPTIONS:
        if getattr(options, option) is not None:
            raise ValueError(f"`{option}=` names columns of a table, but {source} is {kind}")
    for option in ("delimiter", "transpose", "sheet"):
        if getattr(options, option) is not None:
            raise ValueError(f"`{option}=` is for tables, but {source} is {kind}")


def _refuse_sheet(source: Source, options: ReadOptions, encoder: Encoder | None) -> None:
    if options.sheet is not None and encoder is None:  # a test file may be of another format
        raise ValueError(f"`sheet=` is for xlsx files, and {source} is not one")


def _sized(source: Source, data: Table, encoder: Encoder | None) -> Table:
    if hasattr(data.x, "columns"):  # a table, whose columns are not yet inputs
        return data
    x = within_width(source, data.x, encoder) if encoder and data.reading.first_index is not None else data.x
    n_inputs = math.prod(x.shape[1:])
    if n_inputs > MAX_INPUTS:
        raise ValueError(f"{source} has {n_inputs:,} inputs, beyond the limit of {MAX_INPUTS:,}")
    if encoder is not None and n_inputs != encoder.n_inputs:
        raise ValueError(f"{source} has {n_inputs} inputs, but the model takes {encoder.n_inputs}")
    return replace(data, x=x.reshape(x.shape[0], n_inputs))
