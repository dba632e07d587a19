"""Which format a file has."""

from pathlib import Path

_SUFFIXES = {
    **dict.fromkeys(("xlsx", "xlsm", "xlsb", "xls", "ods"), "excel"),
    **dict.fromkeys(("parquet", "pq"), "parquet"),
    **dict.fromkeys(("dta", "sav", "zsav", "por", "sas7bdat", "xpt"), "statistical"),
    **dict.fromkeys(("rds", "rda", "rdata"), "r"),
}


def format_of(file: Path) -> str:
    suffix = file.suffix.lower().lstrip(".")
    if file.is_dir():
        return "parquet"
    if suffix in _SUFFIXES or not file.is_file():
        return _SUFFIXES.get(suffix, "text")
    with file.open("rb") as stream:
        start = stream.read(4)
    return {b"PK\x03\x04": "excel", b"\xd0\xcf\x11\xe0": "excel", b"PAR1": "parquet"}.get(start, "text")
