"""The bytes of a text file: unpacked and transcoded as they are read, and within limits."""

import bz2
import codecs
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from torchlocal.tables.readers import formats
from torchlocal.tables.readers.formats import Format

LINE_BYTES = 2**22
# Tables shrink 5 to 20 times, but a sorted one of few values shrinks as much as a bomb. So both limits must be passed.
EXPANDED_BYTES = 2**29
EXPANSION = 250
STEP_BYTES = 2**20

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: None,
}
TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".psv", ".dat", ".txt", ".jsonl", ".ndjson", ".xls", ".gz", ".bz2", ".xz")
NOTES = re.compile(r"(read.?me|licen[cs]e|citation|notes?|codebook|changelog)\b.*\.txt", re.I)
FENCE = re.compile(rb"\s*(`{3,}|~{3,})[ \w+-]*\s*")


class Text:
    """A text file that can be read again and again.

    Attributes:
        name: the file's name, or that of the table in a zip archive.
    """

    def __init__(self, path: Path, encoding: str | None) -> None:
        self._path, self._size, self._member = path, path.stat().st_size, None
        with path.open("rb") as file:
            self._signature = file.read(10)
        if self._signature.startswith(formats.ZIP):
            with zipfile.ZipFile(path) as archive:
                self._member = _table_in(archive)
            self._size = min(self._size, self._member.compress_size)
            _check_expansion(self._member.file_size, self._size)
        self.name = self._member.filename if self._member else path.name
        with self._unpacked() as (stream, packed):
            start = stream.read(formats.START_BYTES)
            _check_is_text(start, re.sub(r"(?i)\.(gz|bz2|xz)$", "", self.name) if self._member is None else self.name)
            if self._member is None and stream is not packed:
                self._run_ahead(stream, packed)
        if start[:4].count(0) == 2 and len(start) >= 4:
            encoding = encoding or ("utf-16-be" if start[0] == 0 else "utf-16-le")
        self._encoding = next((marked for mark, marked in MARKS.items() if start.startswith(mark)), encoding)

    @contextmanager
    def open(self) -> Iterator[io.BufferedReader]:
        """The bytes, as UTF-8 if their encoding is marked or stated. Otherwise each cell is decoded by itself."""
        with self._unpacked() as (stream, _):
            yield io.BufferedReader(_Checked(stream, self._size, self._encoding), STEP_BYTES)

    def _run_ahead(self, stream: Any, packed: Any) -> None:
        """Unpack for as long as the file looks like a bomb, which is far quicker than parsing up to the limit."""
        expanded = 0
        while step := stream.read(STEP_BYTES):
            expanded += len(step)
            _check_expansion(expanded, self._size)
            # Decompressors read ahead, so the file's position overstates what they have used.
            if expanded < EXPANSION * (packed.tell() - 2**17):
                return

    @contextmanager
    def _unpacked(self) -> Iterator[tuple[Any, Any]]:
        """(the unpacked stream, the file beneath it)."""
        with ExitStack() as stack:
            packed = stack.enter_context(self._path.open("rb"))
            stream: Any = packed
            if self._member:
                stream = stack.enter_context(zipfile.ZipFile(packed)).open(self._member)
            elif self._signature.startswith(b"\x1f\x8b"):
                stream = pa.CompressedInputStream(packed, "gzip")
            elif re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", self._signature):
                stream = bz2.open(packed)  # noqa: SIM115
            elif self._signature.startswith(b"\xfd7zXZ\0"):
                stream = lzma.open(packed)  # noqa: SIM115
            yield stack.enter_context(stream), packed


class _Checked(io.RawIOBase):
    """A stream that is transcoded, and that stops with an error at a limit."""

    def __init__(self, stream: Any, packed_size: int, encoding: str | None) -> None:
        self._stream, self._packed_size = stream, packed_size
        self._decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        self._ready = memoryview(b"")
        self._expanded = self._line = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            raw = self._stream.read(STEP_BYTES)
            self._expanded += len(raw)
            _check_expansion(self._expanded, self._packed_size)
            data = self._decoder.decode(raw, not raw).encode() if self._decoder else raw
            self._check_lines(data)
            self._ready = memoryview(data)
            if not raw:
                break
        size = min(len(buffer), len(self._ready))
        buffer[:size], self._ready = self._ready[:size], self._ready[size:]
        return size

    def _check_lines(self, data: bytes) -> None:
        last = data.rfind(b"\n")
        last = max(last, data.rfind(b"\r", last + 1))
        self._line = len(data) - last - 1 + (self._line if last < 0 else 0)
        if self._line > LINE_BYTES:
            raise ValueError(f"a line is longer than the limit of {LINE_BYTES >> 20} MiB")


def _check_expansion(expanded: int, packed: int) -> None:
    if expanded > max(EXPANDED_BYTES, EXPANSION * packed):
        raise ValueError(
            f"it expands past the limit of {EXPANDED_BYTES >> 20} MiB and {EXPANSION} times its size; "
            "if you trust it, unpack it first"
        )


def _check_is_text(start: bytes, name: str) -> None:
    if start[257:].startswith((b"ustar\0", b"ustar  \0")):
        raise ValueError("this is a tar archive; unpack it")
    if (kind := formats.declared(start, name)) is not Format.TEXT:
        raise ValueError(f"it holds {kind.value}, which cannot be read while packed; unpack it")
    if start.startswith((*formats.ZIP, *formats.UNSUPPORTED, b"\x1f\x8b", b"\xfd7zXZ")):
        raise ValueError("it holds another archive or a workbook; unpack it")


def _table_in(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """The one table, among folders, notes and the hidden files that macOS adds."""
    files = {
        member: path.name.lower()
        for member in archive.infolist()
        for path in [PurePosixPath(member.filename.replace("\\", "/"))]
        if not member.is_dir() and "__MACOSX" not in path.parts and not path.name.startswith(".")
    }
    tables = [
        member
        for member, name in files.items()
        if (name.endswith(TABLE_SUFFIXES) or formats.declared(b"", name) is not Format.TEXT) and not NOTES.match(name)
    ] or list(files)
    if not tables:
        raise ValueError("the zip archive holds no table")
    if len(tables) > 1:
        raise ValueError(f"the zip archive holds several tables ({len(tables)}); unpack it and give those to be read")
    if tables[0].flag_bits & 1:
        raise ValueError("the zip archive is encrypted; unpack it")
    return tables[0]
