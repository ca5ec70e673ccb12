"""Bytes to text, in blocks of whole rows, whatever the encoding and the line ends."""

import codecs
import select
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from ...common.text import note
from .source import READ_SIZE, RowError, Source, check_size

FIRST_LINES = 10_000  # a stream's columns and classes are learned from these, or from READ_SIZE if that is less
MAX_LINE = 2**25  # characters, in a file that is read in blocks
_PATIENCE_SECONDS = 1.0
_LONGEST_QUOTE = 2**22
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class TextBlock(NamedTuple):
    text: str
    first_line: int = 1

    def before(self, line: int) -> "TextBlock":
        return self._replace(text=self.text[: _end_of_lines(self.text, line - self.first_line)])


def whole_text(source: Source, encoding: str | None, fallback: str | None) -> TextBlock:
    pieces = _decoded(source, _as_one_chunk(source), encoding, fallback)
    return TextBlock("".join(filter(None, pieces)).rstrip("\x1a"))  # a single piece is not copied


def text_blocks(source: Source, encoding: str | None, fallback: str | None, fewest_lines: int) -> Iterator[TextBlock]:
    """The first block is the same from a file as from a pipe, unless the pipe falls silent after `fewest_lines`."""
    pending, line = "", 1
    for piece in _decoded(source, source.chunks(READ_SIZE), encoding, fallback):
        pending += piece
        check_size(source, len(pending))
        if len(pending) - pending.rfind("\n") > MAX_LINE and not pending[:100].lstrip().startswith("["):
            problem = f"the line is beyond the limit of {MAX_LINE >> 20} MiB; does the file have line ends?"
            raise RowError(source, line + pending.count("\n"), problem)
        limit = len(pending)
        if line == 1:
            limit = min(_end_of_lines(pending, FIRST_LINES), max(READ_SIZE, _end_of_lines(pending, 50)))
            if limit == len(pending) and not (pending.count("\n") >= fewest_lines and _is_silent(source)):
                continue
        end = end_of_rows(pending, 0, limit)
        if not end and len(pending) > _LONGEST_QUOTE:  # then that quote is just a character
            end = pending.rfind("\n", 0, limit) + 1
        if end:
            yield TextBlock(pending[:end], line)
            line, pending = line + pending.count("\n", 0, end), pending[end:]
    if pending.rstrip("\x1a") or line == 1:
        yield TextBlock(pending.rstrip("\x1a"), line)


def _decoded(source: Source, chunks: Iterator[bytes], encoding: str | None, fallback: str | None) -> Iterator[str]:
    """By the byte-order mark, else as `encoding`, else as UTF-8, else as `fallback` or Windows-1252."""
    start = source.start()
    known = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    known = known or encoding or _unmarked_utf16(start)
    try:
        "".encode(known or "utf-8")  # refuses codecs that are not for text, such as hex
        decoder = codecs.getincrementaldecoder(known or "utf-8")()
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; use a name such as utf-8 or cp1250") from None
    line, text, held, may_switch = 1, "", "", not known
    for chunk in chain(chunks, [b""]):
        line += text.count("\n") if chunk else 0
        try:
            try:
                text = decoder.decode(chunk, not chunk)
            except UnicodeDecodeError as error:
                if not may_switch or not (fallback or error.object.decode(errors="ignore").isascii()):
                    raise  # UTF-8 with a stray byte
                decoder, may_switch = codecs.getincrementaldecoder(fallback or "cp1252")(), False
                text = decoder.decode(error.object)
                if fallback is None:
                    note(source, "not UTF-8, so read as Windows-1252; if names look wrong, give `encoding=`")
        except UnicodeError as error:
            line += 0 if chunk else text.count("\n")
            line += getattr(error, "object", b"").count(b"\n", 0, getattr(error, "start", 0))
            raise RowError(source, line, f"not text in {known or 'UTF-8'}; give its `encoding=`") from None
        if "\0" in text:
            raise ValueError(f"{source} is not a text file, nor in another format that can be read")
        may_switch = may_switch and text.isascii()
        text, held = held + (text.lstrip("\ufeff") if line == 1 else text), ""
        if chunk and text.endswith("\r"):  # its line feed may come with the next chunk
            text, held = text[:-1], "\r"
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        yield text


def _as_one_chunk(source: Source) -> Iterator[bytes]:
    """Read only when asked, since the decoder first looks at the start."""
    if content := source.content():
        yield content


def _unmarked_utf16(start: bytes) -> str | None:
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 4 > 2 * start[1 - offset :: 2].count(0):
            return name
    return None


def _end_of_lines(text: str, count: int) -> int:
    end = 0
    for _ in range(count):
        if not (end := text.find("\n", end) + 1):
            return len(text)
    return end


def end_of_rows(text: str, start: int, limit: int) -> int:
    """The last line end between the two that is not inside quotes, or 0."""
    end = text.rfind("\n", start, limit) + 1
    quotes = text.count('"', start, end) if text.find('"', start, end) >= 0 else 0
    while end and quotes % 2:
        earlier = text.rfind("\n", start, text.rfind('"', start, end)) + 1
        quotes, end = quotes - text.count('"', max(start, earlier), end), earlier
    return end


def _is_silent(source: Source) -> bool:
    try:
        return source.is_pipe and not source.packing and not select.select([source.file], [], [], _PATIENCE_SECONDS)[0]
    except (OSError, ValueError):  # Windows cannot wait on a pipe
        return False
