"""What a user may settle about a file, and the limits on any file."""

from dataclasses import dataclass
from typing import Literal

from jaxpricer.errors import InputError

MAX_COLUMNS = 1_000
MAX_CELL_CHARACTERS = 100_000
MAX_DATES = 2_000
MAX_TITLE_ROWS = 50
# Files that are read whole.
MAX_WHOLE_BYTES = 1 << 30
MAX_SHEET_CELLS = 50_000_000


@dataclass(frozen=True)
class ReadOptions:
    """Answers to the questions that a file can leave open. `None` leaves each to the evidence in the file.

    Attributes:
        date_order: Whether 03/04/2027 is in April (`dmy`) or March (`mdy`).
        decimal: The decimal mark, which settles 1,234 and 1.234.
        vol_unit: The unit of volatilities written without a percent sign.
        encoding: The encoding of a text file that has no byte-order mark.
        sheet: The sheet of a workbook, by name or by number from 1.
    """

    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    vol_unit: Literal["decimal", "percent"] | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        for flag, value, choices in (
            ("--date-order", self.date_order, ("dmy", "mdy")),
            ("--decimal", self.decimal, (".", ",")),
            ("--vol-unit", self.vol_unit, ("decimal", "percent")),
        ):
            if value is not None and value not in choices:
                raise InputError(f"{flag} must be {choices[0]!r} or {choices[1]!r}, not {value!r}")
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"--encoding {self.encoding!r} is not a known encoding; try utf-8 or cp1252") from None


DEFAULT_OPTIONS = ReadOptions()
