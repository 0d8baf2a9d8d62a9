"""Reading and decoding users' files."""

import codecs
from pathlib import Path

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_bytes(path: Path) -> bytes:
    try:
        content = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(f"{path}: there is no such file; check the path.") from None
    except IsADirectoryError:
        raise ValueError("this is a folder; give the path of a file.") from None
    except OSError as error:
        raise ValueError(f"cannot be read ({error.strerror}); check the path.") from None
    if not content.strip():
        raise ValueError("the file is empty; save or export it again.")
    if content.startswith(b"version https://git-lfs"):
        raise ValueError("this is only a Git LFS pointer to the file; run `git lfs pull`.")
    return content


def marked_encoding(content: bytes) -> str | None:
    """The encoding that the first bytes give away, if they do."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Every format read here starts with ASCII, which UTF-16 pads with zeros.
    if content[1:4:2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if content[0:4:2] == b"\0\0" else None


def decode(content: bytes) -> str:
    """The text, with Unix line ends and without a byte-order mark."""
    try:
        text = content.decode(marked_encoding(content) or "utf-8")
    except UnicodeDecodeError:
        # Only names and comments can be misread: the syntax and the numbers are ASCII.
        text = content.decode(marked_encoding(content) or "cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
