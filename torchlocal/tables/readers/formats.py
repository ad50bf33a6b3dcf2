"""Which format a file is in: by its first bytes, or else by its name."""

import zipfile
from enum import Enum
from pathlib import Path

START_BYTES = 512
ZIP = (b"PK\x03\x04", b"PK\x05\x06")


class Format(Enum):
    FOLDER = "a folder of Parquet files"
    PARQUET = "a Parquet file"
    FEATHER = "a Feather file"
    STATA = "a Stata file"
    SPSS = "an SPSS file"
    SPSS_PORTABLE = "an SPSS portable file"
    SAS = "a SAS file"
    SAS_TRANSPORT = "a SAS transport file"
    WORKBOOK = "an xlsx workbook"
    TEXT = "a text table"


SIGNATURES = {
    Format.PARQUET: (b"PAR1\x15",),
    Format.FEATHER: (b"ARROW1\0", b"FEA1\0", b"\xff\xff\xff\xff"),
    Format.STATA: (b"<stata_dta>",),
    Format.SPSS: (b"$FL2", b"$FL3"),
    Format.SAS: (bytes(12) + b"\xc2\xea\x81\x60",),
    Format.SAS_TRANSPORT: (b"HEADER RECORD*******LIB",),
}
SUFFIXES = {
    Format.PARQUET: (".parquet", ".pq"),
    Format.FEATHER: (".feather", ".arrow", ".arrows", ".ipc"),
    Format.STATA: (".dta",),
    Format.SPSS: (".sav", ".zsav"),
    Format.SPSS_PORTABLE: (".por",),
    Format.SAS: (".sas7bdat",),
    Format.SAS_TRANSPORT: (".xpt", ".xport"),
    Format.WORKBOOK: (".xlsx", ".xlsm"),
}
UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "this is an old or encrypted Excel workbook; save it as plain xlsx or CSV",
    bytes(12) + b"\xc2\xea\x81\x63": "this is a SAS catalogue of labels; give the data file that lies beside it",
    b"**COMPRESSED**": "this file is from SAS's PROC CPORT; export it with the XPORT engine, or as sas7bdat",
    b"7z\xbc\xaf": "this is a 7z archive; unpack it",
    b"Rar!\x1a": "this is a RAR archive; unpack it",
    b"\x28\xb5\x2f\xfd": "this file is compressed with Zstandard; unpack it",
}


def detect(path: Path) -> Format:
    if path.is_dir():
        return Format.FOLDER
    with path.open("rb") as file:
        start = file.read(START_BYTES)
    for signature, advice in UNSUPPORTED.items():
        if start.startswith(signature):
            raise ValueError(advice)
    if start.startswith(ZIP) and (members := _members(path)):
        if "xl/workbook.bin" in members or {"mimetype", "content.xml"} <= members:
            raise ValueError("this is an xlsb or OpenDocument workbook; save it as xlsx or CSV")
        return Format.WORKBOOK if "[Content_Types].xml" in members else Format.TEXT
    return declared(start, path.name)


def declared(start: bytes, name: str) -> Format:
    """The format of a file with these first bytes and this name."""
    by_start = (kind for kind, signatures in SIGNATURES.items() if start.startswith(signatures))
    by_name = (kind for kind, suffixes in SUFFIXES.items() if name.lower().endswith(suffixes))
    return next(by_start, None) or next(by_name, Format.TEXT)


def _members(path: Path) -> set[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return set(archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError):
        return set()  # the reader will report the damage
