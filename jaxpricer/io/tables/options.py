"""What a user may settle about a file, and the limits on any file."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from jaxpricer.errors import InputError
from jaxpricer.io.tables.headers import header_key, says_percent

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
        rate_unit: The unit of rates and yields written without a percent sign.
        time_unit: The unit of times written as bare numbers.
        columns: What columns mean, by header: `{"Barrier": "barrier_lower"}`.
        ignore: The headers of columns that are to be passed over.
    """

    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    vol_unit: Literal["decimal", "percent"] | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    rate_unit: Literal["decimal", "percent"] | None = None
    time_unit: Literal["years", "days"] | None = None
    columns: Mapping[str, str] = field(default_factory=dict, hash=False)
    ignore: Collection[str] = field(default=(), hash=False)

    def __post_init__(self) -> None:
        for flag, value, choices in (
            ("--date-order", self.date_order, ("dmy", "mdy")),
            ("--decimal", self.decimal, (".", ",")),
            ("--vol-unit", self.vol_unit, ("decimal", "percent")),
            ("--rate-unit", self.rate_unit, ("decimal", "percent")),
            ("--time-unit", self.time_unit, ("years", "days")),
        ):
            if value is not None and value not in choices:
                raise InputError(f"{flag} must be {choices[0]!r} or {choices[1]!r}, not {value!r}")
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"--encoding {self.encoding!r} is not a known encoding; try utf-8 or cp1252") from None
        if isinstance(self.ignore, str):
            object.__setattr__(self, "ignore", (self.ignore,))

    def meanings(self, headers: Sequence[str]) -> list[str]:
        """The headers with the caller's names in place of those that were explained. An ignored one is blank."""
        if not self.columns and not self.ignore:
            return list(headers)
        given = {**self.columns, **dict.fromkeys(self.ignore, "")}
        # `Rate (%)` and `Rate` have one key, so a header that is given exactly picks its own column alone.
        exact = {header.strip(): name for header, name in given.items() if header.strip() in map(str.strip, headers)}
        loose = {header_key(header): name for header, name in given.items() if header.strip() not in exact}
        names = (exact.get(header.strip(), loose.get(header_key(header))) for header in headers)
        return [
            header if name is None else name + " (%)" * bool(name and says_percent(header))
            for header, name in zip(headers, names, strict=True)
        ]

    def check_headers(self, name: str, headers: Sequence[str]) -> None:
        """Refuse a `--column` whose header the file lacks, since it would silently have no effect."""
        for header in (header for header in self.columns if header_key(header) not in map(header_key, headers)):
            raise InputError(f"--column: {name} has no column {header!r}")

    def beside_rate_file(self) -> "ReadOptions":
        """For a book or a chain. That a file of rates is in percent says nothing of their own yields."""
        return replace(self, rate_unit=None) if self.rate_unit == "percent" else self

    def for_other_file(self) -> "ReadOptions":
        """For a file of rates or dividends, since the sheet and the columns are those of the book or the chain."""
        return replace(self, sheet=None, columns={}, ignore=(), time_unit=None)


DEFAULT_OPTIONS = ReadOptions()
