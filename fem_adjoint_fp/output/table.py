"""The CSV table of a run."""

import csv
import io
import re
from collections.abc import Iterable, Mapping

from firedrake import Function

from ..discrete.parallel import largest, smallest


def budget_columns(
    mass: float, outflow: Mapping[str, float], produced: float | None
) -> dict[str, float]:
    """`produced` is None where there is no source."""
    columns = {"mass": mass} | {f"outflow_{label}": gone for label, gone in outflow.items()}
    return columns if produced is None else columns | {"produced": produced}


def range_columns(field: Function) -> dict[str, float]:
    values = field.dat.data_ro
    return {"minimum": smallest(field.comm, values), "maximum": largest(field.comm, values)}


def header_line(names: Iterable[str]) -> bytes:
    """Column names as plain text, which no spreadsheet splits or takes for a formula."""
    cells = ["'" + name if re.match(r"\s*[=+\-@]", name) else name for name in names]
    ordinary = all(re.fullmatch(r"[\w .]+", cell) for cell in cells)
    text = io.StringIO()
    writer = csv.writer(
        text, quoting=csv.QUOTE_MINIMAL if ordinary else csv.QUOTE_ALL, lineterminator="\n"
    )
    writer.writerow(cells)
    return text.getvalue().replace("\0", "\ufffd").encode(errors="backslashreplace")


def number_line(values: Iterable[float]) -> bytes:
    """Numbers with the digits that give them back exactly."""
    return (",".join(repr(float(value)) for value in values) + "\n").encode()
