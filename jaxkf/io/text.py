"""From a file's bytes to its lines."""

import re

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or an encrypted workbook: save it as .xlsx or .csv",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "a picture",
    b"\x89HDF": "an HDF5 file: export the table as .csv",
    b"\x93NUMPY": "a NumPy array: write it with numpy.savetxt",
    b"PAR1\x15": "a Parquet file: export the table as .csv",
}
# Terminal colours, and the padding and end marks that loggers leave.
_DEBRIS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00\x1a\ufeff\u200b\u200e\u200f]")
_SAMPLE = 100_000


def _decoded(content: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is not None:
        try:
            return content.decode(encoding)
        except LookupError:
            raise ValueError(f"--encoding: there is no text encoding {encoding!r}") from None
        except UnicodeError as error:
            raise ValueError(f"it is not in {encoding} ({error}): check --encoding") from None
    try:
        import chardetng_py
        import webencodings
    except ImportError as error:
        raise ValueError(f"give --encoding, such as utf-8, or install {error.name}") from None

    # The two libraries have different names for the Thai code page.
    label = chardetng_py.detect(content, allow_utf8=True).replace("cp874", "windows-874")
    text, found = webencodings.decode(content, label)
    if not found.name.startswith("utf"):
        notes.append(f"The text was read as {found.codec_info.name}; --encoding sets another.")
    return text


def lines_of(content: bytes, encoding: str | None, skip: int, notes: list[str]) -> list[str]:
    """The lines, with the first `skip` made empty so that the others keep their numbers."""
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise ValueError(f"it is {kind}")
    text = _DEBRIS.sub("", _decoded(content, encoding, notes))
    if len(re.findall(r"[\x01-\x08\x0e-\x1f]", text[:_SAMPLE])) > 0.05 * len(text[:_SAMPLE]):
        raise ValueError("it holds binary data, and not a table in text or .xlsx")
    # Python's csv module on Windows is known for writing \r\r\n.
    lines = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if skip and not any(map(str.strip, lines[skip:])):
        raise ValueError(f"--skip {skip} leaves no line")
    lines[:skip] = [""] * skip
    top = "\n".join(lines[skip : skip + 100]).lstrip()
    if top[:2] in ('{"', "[{", "{\n", "[\n", "<?", "<!"):
        raise ValueError("it holds JSON or markup, and not a table: export it as .csv")
    return lines
