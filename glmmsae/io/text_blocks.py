"""A text file of any size, compression and encoding, as blocks of whole lines."""

import bz2
import codecs
import gzip
import lzma
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from glmmsae.errors import InputError, optional_module

BLOCK_BYTES = 4 << 20
TAIL_BYTES = 32 << 10  # the last block is about this long, and holds any notes under the table
_LONGEST_LINE = 256 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _opened(file: Path) -> Any:
    stream = file.open("rb")
    start = stream.peek(6)[:6]
    opener: Any
    for mark, opener in ((b"\x1f\x8b", gzip.open), (b"BZh91A", bz2.open), (b"\xfd7zXZ", lzma.open)):
        if start.startswith(mark) and file.is_file():
            stream.close()
            return opener(file, "rb")
    for mark, codec in ((b"\x28\xb5\x2f\xfd", "zstd"), (b"\x04\x22\x4d\x18", "lz4")):
        if start.startswith(mark):
            return optional_module("pyarrow", "parquet", f"Reading {codec} files").CompressedInputStream(stream, codec)
    return stream


def _wide_encoding(start: bytes, name: str) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[:2000:2].count(0), start[1:2000:2].count(0)
    if max(even, odd) > 3 * min(even, odd) and even + odd > len(start[:2000]) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in start.partition(b"\n")[0][:2000] or even + odd > 10:
        raise InputError(f"{name} is not a text table. If it has another format, give it that format's extension.")
    return None


def _as_utf8(stream: Any, encoding: str | None, name: str) -> Iterator[bytes]:
    """Bytes that do not decode are passed on, so that they stop the read only if their column is used."""
    content = stream.read(max(BLOCK_BYTES, 2000))
    encoding = encoding or _wide_encoding(content, name) or "utf-8"
    try:
        is_utf8, decoder = (
            codecs.lookup(encoding).name.startswith("utf-8"),
            codecs.getincrementaldecoder(encoding)("surrogateescape"),
        )
        while content:
            yield content if is_utf8 else decoder.decode(content).encode("utf-8", "surrogateescape")
            content = stream.read(BLOCK_BYTES)
        yield b"" if is_utf8 else decoder.decode(b"", True).encode("utf-8", "surrogateescape")
    except (LookupError, UnicodeError, AssertionError, TypeError) as error:
        raise InputError(f"{name} cannot be read as {encoding}: {error}.") from error


def _with_plain_ends(block: bytes) -> bytes:
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def blocks_of(file: Path, encoding: str | None) -> Iterator[tuple[bytes, bool]]:
    """Each block, in UTF-8 with plain line ends, and whether it is the last."""
    rest, is_first = b"", True
    with _opened(file) as stream:
        for content in _as_utf8(stream, encoding, file.name):
            rest += content.removeprefix(codecs.BOM_UTF8) if is_first else content
            is_first, end = False, max(len(rest) - TAIL_BYTES, 0)
            cut = rest.rfind(b"\n", 0, end) + 1 or rest.rfind(b"\r", 0, max(end - 1, 0)) + 1
            if cut and rest[cut - 1 : cut + 1] != b"\r\n":
                yield _with_plain_ends(rest[:cut]), False
                rest = rest[cut:]
            elif len(rest) > _LONGEST_LINE:
                raise InputError(f"{file.name} has a line of over {_LONGEST_LINE >> 20} MB, so it is no table.")
    yield _with_plain_ends(rest.rstrip(b"\x1a\0")), True
