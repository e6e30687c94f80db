"""Decoding the bytes of a text file whose character encoding may not be stated."""

import codecs
from typing import NamedTuple

from fsmcli.data.source import Source, quote

# The little-endian mark of UTF-32 starts with that of UTF-16, so UTF-32 is tried first.
_ENCODING_BY_BYTE_ORDER_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_CHARACTER_SETS = {"idna", "punycode", "unicode-escape", "raw-unicode-escape", "undefined"}
"""Python has these codecs, but they are not encodings in which a file is saved."""
_SAMPLED_BYTES = 4096
"""This many bytes at the start of a file are enough to recognise UTF-16."""
_REPLACEMENT_CHARACTER = "\ufffd"
_BYTE_ORDER_MARK = "\ufeff"


class DecodedText(NamedTuple):
    """The text of a file, and the name of the encoding in which it was read."""

    text: str
    encoding: str


def decode(source: Source, content: bytes, given_encoding: str | None) -> DecodedText:
    """Decode a file by its byte-order mark, or else by the user's encoding, or else by a guess.

    Invalid bytes are an error unless the encoding was guessed.
    """
    encoding = _marked_encoding(content) or given_encoding
    on_invalid_bytes = "strict"
    if not encoding:
        encoding = _guess_encoding(source, content)
        on_invalid_bytes = "replace"
    fix = f"Save it as UTF-8, or set {source.option('encoding')} to one such as cp1252."
    try:
        if codecs.lookup(encoding).name in _NOT_CHARACTER_SETS:
            raise LookupError(encoding)
        text = content.decode(encoding, on_invalid_bytes)
    except UnicodeDecodeError as error:
        valid_text = error.object[: error.start].decode(encoding, "replace")
        line = valid_text.count("\n") + 1
        raise source.error(f"the file is not valid {encoding}", fix, line) from None
    except (LookupError, ValueError):
        raise source.error(f"{quote(encoding)} is not a text encoding", fix) from None
    if "\0" in text:
        raise source.error("the file is damaged, or is not a table", "Save it as CSV, xlsx, .npy, HDF5 or NetCDF.")
    return DecodedText(text.lstrip(_BYTE_ORDER_MARK), encoding.removesuffix("-sig"))


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _ENCODING_BY_BYTE_ORDER_MARK.items():
        if content.startswith(mark):
            return encoding
    return None


def _guess_encoding(source: Source, content: bytes) -> str:
    """Choose between UTF-16, UTF-8 and the Windows code page for Western Europe."""
    # Digits in UTF-16 have a zero in every other byte.
    if _is_mostly_zeros(content[1:_SAMPLED_BYTES:2]):
        return "utf-16-le"
    if _is_mostly_zeros(content[:_SAMPLED_BYTES:2]):
        return "utf-16-be"
    text = content.decode("utf-8", "replace")
    invalid_count = text.count(_REPLACEMENT_CHARACTER)
    if invalid_count == 0:
        return "utf-8"
    # A UTF-8 file with a few stray bytes still has valid accented letters. A file in a code page has almost none.
    ascii_count = len(text.encode("ascii", "ignore"))
    accented_count = len(text) - ascii_count - invalid_count
    encoding = "utf-8" if accented_count >= invalid_count else "cp1252"
    source.note(f"not UTF-8 throughout; read as {encoding} (see {source.option('encoding')})")
    return encoding


def _is_mostly_zeros(sample: bytes) -> bool:
    return 2 * sample.count(0) > len(sample)
