"""From a file's bytes to its lines."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or an encrypted workbook: save it as .xlsx or .csv",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "a picture",
    b"\x89HDF": "an HDF5 file: export the table as .csv",
    b"\x93NUMPY": "a NumPy array: write it with numpy.savetxt",
    b"PAR1\x15": "a Parquet file: export the table as .csv",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp932", "cp949", "big5", "gb18030"]
# Terminal colours, and the padding and end marks that loggers leave.
_DEBRIS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\x00\x1a\ufeff\u200b\u200e\u200f]")
_SAMPLE = 100_000


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or else by the zeros in every other byte."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = (content[start:_SAMPLE:2].count(0) for start in (0, 1))
    if max(even, odd) > 0.3 * len(content[:_SAMPLE]) and min(even, odd) < 0.1 * max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(content: bytes) -> str:
    # Accents and signs such as ° stand alone among ASCII letters: too few for a detector.
    words = re.findall(rb"[\x80-\xff]+", content[:_SAMPLE])
    if sum(len(word) == 1 for word in words) >= 0.7 * len(words):
        return "cp1252"
    from charset_normalizer import from_bytes

    lines = [line for line in content[:_SAMPLE].splitlines() if not line.isascii()]
    best = from_bytes(b"\n".join(lines[:50]), cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding


def _decoded(content: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is not None:
        try:
            return content.decode(encoding)
        except LookupError:
            raise ValueError(f"--encoding: there is no text encoding {encoding!r}") from None
        except UnicodeError as error:
            raise ValueError(f"it is not in {encoding} ({error}): check --encoding") from None
    if wide := _wide_encoding(content):
        return content.decode(wide, "replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        text = content.decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * damaged:
        return text  # UTF-8 with a few stray bytes
    encoding = _code_page(content)
    notes.append(f"The text is not UTF-8 and was read as {encoding}; --encoding sets another.")
    return content.decode(encoding, "replace")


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
