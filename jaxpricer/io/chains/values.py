"""The cells of a quote file as numbers and dates, in the units that the rest of the package uses."""

import datetime as dt

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.books.parser import doubts_about_vols, parse_days
from jaxpricer.io.chains.columns import PRICE_ROLES, VOL_ROLES, Chain
from jaxpricer.io.tables.headers import header_key, says_percent
from jaxpricer.io.tables.options import ReadOptions
from jaxpricer.io.values import cells, clock
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.dates import read_tenor
from jaxpricer.io.values.spelling import Spelling
from jaxpricer.io.values.symbols import COINS
from jaxpricer.io.values.zones import NEW_YORK

# The names that optionsDX and Yahoo give the spot. Their files of US options may have no symbols.
_LISTED_SPOTS = ("underlyinglast", "regularmarketprice")
_MARKET_ROLES = ("spot", "underlying_price", "forward", "rate", "dividend_yield")
_LARGEST_DECIMAL_VOL, _LARGEST_DECIMAL_RATE = 3.0, 0.5
# A rate or a yield this high is more often a small percentage.
_SURPRISING_RATE = 0.15


class ChainValues:
    """Parses a chain's columns by role. A role that the file lacks gives nulls.

    Attributes:
        venue: `listed` for a US exchange, `crypto`, or `None` for a plain table.
        first_problem: Why the first unreadable strike, expiry, type or market could not be read.
    """

    def __init__(self, chain: Chain, spelling: Spelling, options: ReadOptions, listed: bool) -> None:
        self._chain, self._spelling, self._options = chain, spelling, options
        self.notes = chain.notes
        self.first_problem: str | None = None
        self._spoilt = pl.repeat(False, len(chain.cells), eager=True)
        self.symbols = cells.parse_symbols(self.column("symbol"))
        self.venue = self._venue(listed)

    def _venue(self, listed: bool) -> str | None:
        headers = self._chain.headers
        for venue in self.symbols["venue"].drop_nulls().head(1):
            return None if venue == "abroad" else venue
        names = self.text("underlying").fill_null(self.text("root")).str.to_uppercase()
        if any(header_key(header).upper().endswith(COINS) for header in headers.values()) or names.is_in(COINS).any():
            return "crypto"
        listed = (
            listed
            or bool(headers.keys() & {"root", "morning"})
            or header_key(headers.get("underlying_price", "")) in _LISTED_SPOTS
        )
        return "listed" if listed else None

    def latest_stamp(self, rows: pl.DataFrame) -> Moment | None:
        """The last time at which these rows of `frame` were quoted."""
        for text in rows.drop_nulls("stamp").sort("stamp")["stamp_text"].tail(1):
            moment = cells.parse_moment(text, self._spelling)
            # A column of dates that has been through a data frame has midnights in it.
            dates_only = header_key(self._chain.headers["date"]).endswith("date") and not moment.written.tzinfo
            return Moment.on(moment.written.date()) if dates_only and not moment.has_time(None) else moment
        return None

    def column(self, role: str) -> pl.Series:
        """The cells as given."""
        frame = self._chain.cells
        return frame[role] if role in frame else pl.repeat(None, len(frame), dtype=pl.String, eager=True)

    def text(self, role: str) -> pl.Series:
        """The cells as trimmed text."""
        return cells.as_text(self.column(role))

    def frame(self, dated: bool) -> pl.DataFrame:
        """Every role parsed, symbols filling in for missing columns. `dated` says that the caller has the date."""
        symbols = self.symbols
        expiry, in_new_york, years = self._expiries()
        vol, bid_vol, ask_vol = self._vols()
        kind = self._accept("type", cells.parse_words(self.column("type"), cells.SIGNS))
        # The side comes last: a symbol knows better than a column's position.
        sign = kind.fill_null(symbols["sign"]).fill_null(self.column("side"))
        if "type" not in self._chain.headers:
            sign = sign.fill_null(self.column("heading_side").cast(pl.Float64))
        frame = pl.DataFrame(
            {
                "sign": sign,
                "bad_type": sign.is_null() & self.text("type").is_not_null(),
                "strike": symbols["strike"].fill_null(self._numbers("strike", needed=not symbols["strike"].count())),
                "relative": cells.has_percent_sign(self.column("strike")) | self._in_percent("strike"),
                "expires": symbols["expiry"].cast(pl.Datetime).fill_null(expiry),
                "expires_in_new_york": symbols["expiry"].cast(pl.Datetime).fill_null(in_new_york),
                "years": years,
                "root": symbols["root"].fill_null(self.text("root").str.to_uppercase()),
                "underlying": self.text("underlying"),
                "adjusted": self._is_set("heading_adjusted") | self._is_set("special"),
                "morning": self._is_set("heading_morning") | self._is_set("morning"),
                "stamp": self._moments("date", needed=not dated),
                "stamp_text": self.text("date"),
                "last_trade": self._moments("last_trade", needed=False),
                "implied_vol": vol.fill_null((bid_vol + ask_vol) / 2),
                **{role: self._numbers(role) for role in (*PRICE_ROLES, "spot", "underlying_price", "forward")},
                "underlying_mid": self._underlying_mid(),
                **self._rates(),
                "dividends": self.text("dividends"),
            }
        )
        return frame.with_columns(bad_market=self._spoilt)

    def _is_set(self, role: str) -> pl.Series:
        return self.text(role).str.contains(r"(?i)^(1(\.0)?|true|y|yes)$").fill_null(False)

    def _underlying_mid(self) -> pl.Series:
        bid, ask = (self._numbers(role, needed=False) for role in ("underlying_bid", "underlying_ask"))
        return pl.select(pl.when((bid > 0) & (ask > 0)).then((bid + ask) / 2)).to_series()

    def _accept(self, role: str, parsed: pl.DataFrame, needed: bool = True) -> pl.Series:
        """The values. A doubt that a flag would settle stops the reading; a plainly bad cell is left empty."""
        problems = self._chain.headers.get(role, role) + ": " + parsed["problem"].drop_nulls()
        if needed and len(doubts := problems.filter(problems.str.contains("; give --"))):
            raise InputError(doubts[0])
        if role in ("strike", "type", "expiry", "years", "days", "term"):
            self.first_problem = self.first_problem or (problems[0] if len(problems) else None)
        elif needed and len(problems := problems.filter(~problems.str.contains("not a finite"))):
            if role in _MARKET_ROLES and parsed["value"].count():  # the other rows' market may not be this one's
                self.first_problem = self.first_problem or problems[0]
                self._spoilt |= parsed["problem"].str.contains("not a number").fill_null(False)
            else:
                self.notes.append(f"{len(problems)} unreadable cells were taken as empty ({problems[0]}).")
        return parsed["value"]

    def _in_percent(self, role: str) -> bool:
        return says_percent(self._chain.headers.get(role, ""))

    def _numbers(self, role: str, needed: bool = True) -> pl.Series:
        return self._accept(
            role, cells.parse_numbers(self.column(role), self._spelling, self._in_percent(role)), needed
        )

    def _moments(self, role: str, needed: bool = True) -> pl.Series:
        zone = clock.zone_of(self.venue) if self.venue else None
        return self._accept(role, cells.parse_moments(self.column(role), self._spelling, zone), needed)

    def _expiries(self) -> tuple[pl.Series, pl.Series, pl.Series]:
        """Expiries as written and in New York, and times to expiry in years. Expiry or Maturity may head either."""
        needed = not self.symbols["expiry"].count()
        days = self._accept("days", parse_days(self.column("days"), self._spelling), needed)
        dates, years = [], [self._numbers("years", needed), clock.days_to_years(days)]
        for role in ("expiry", "term"):
            text = self.text(role)
            moments = cells.parse_moments(text, self._spelling)
            tenors = text.replace_strict(
                {cell: read_tenor(cell) for cell in text.drop_nulls().unique()}, default=None, return_dtype=pl.Float64
            )
            # What looks like a date, or is a tenor, is not tried as a number.
            dated = moments["value"].is_not_null() | moments["problem"].str.contains("; give --").fill_null(False)
            numbers = cells.parse_numbers(self.column(role), self._spelling).select(
                pl.when(~dated & tenors.is_null()).then(pl.all())
            )
            unread = dated | numbers["problem"].str.ends_with("not a number").fill_null(False)
            dates.append(self._accept(role, moments.select(pl.when(unread).then(pl.all())), needed))
            years.append(tenors.fill_null(self._term_in_years(role, self._accept(role, numbers, needed))))
        dates.append(self._accept("expiry", cells.parse_moments(self.text("heading_expiry"), self._spelling), needed))
        moved = [self._moments_in(role, NEW_YORK) for role in ("expiry", "term", "heading_expiry")]
        found = pl.select(written=pl.coalesce(dates), moved=pl.coalesce(moved), years=pl.coalesce(years))
        return found["written"], found["moved"], found["years"]

    def _moments_in(self, role: str, zone: dt.tzinfo) -> pl.Series:
        return cells.parse_moments(self.text(role), self._spelling, zone)["value"]

    def _term_in_years(self, role: str, numbers: pl.Series) -> pl.Series:
        whole = (numbers == numbers.round()).all()
        if (numbers > (30 if whole else 50)).any():
            self.notes.append(
                f"The numbers under {self._chain.headers[role]!r} are too large for years and were read as days."
            )
            return clock.days_to_years(numbers)
        if whole and (numbers > 5).any():
            self.notes.append(
                f"The numbers under {self._chain.headers[role]!r} were read as years; for days, name it days."
            )
        return numbers

    def _unitless(self, role: str, values: pl.Series) -> pl.Series:
        """The values whose unit neither their cell nor their header gives; null elsewhere."""
        stated = cells.has_percent_sign(self.column(role)) | self._in_percent(role)
        return pl.select(pl.when(~stated).then(values)).to_series()

    def _from_percent(self, role: str) -> pl.Series:
        return cells.parse_numbers(self.column(role), self._spelling, percent=True)["value"]

    def _vols(self) -> list[pl.Series]:
        vols = [self._numbers(role) for role in VOL_ROLES]
        for role, values in zip(VOL_ROLES, vols, strict=True):
            self.notes += doubts_about_vols(self._chain.headers.get(role, ""), self.column(role), values)
        unitless = pl.concat(self._unitless(role, values) for role, values in zip(VOL_ROLES, vols, strict=True))
        # The median, because chains carry absurd vols far from the money.
        typical = _median(unitless.filter(unitless > 0))
        unit = self._options.vol_unit or ("percent" if typical > _LARGEST_DECIMAL_VOL else "decimal")
        if self._options.vol_unit is None and typical > _LARGEST_DECIMAL_VOL / 2:
            doubt = ", which is in doubt; --vol-unit settles it" if typical < 2 * _LARGEST_DECIMAL_VOL else ""
            self.notes.append(f"Implied vols, typically {typical:.3g}, were read as {unit} values{doubt}.")
        return [self._from_percent(role) for role in VOL_ROLES] if unit == "percent" else vols

    def _rates(self) -> dict[str, pl.Series]:
        """The rate and the yield. If one is in percent, the other is too unless it is small."""
        rates = {role: self._numbers(role) for role in ("rate", "dividend_yield")}
        typical = {role: _median(self._unitless(role, values).abs()) for role, values in rates.items()}
        for role in (role for role in rates if typical[role] > _SURPRISING_RATE):
            values = f"The values under {self._chain.headers[role]!r}"
            if max(typical.values()) > _LARGEST_DECIMAL_RATE:
                self.notes.append(f"{values} were read as percentages.")
                rates[role] = self._from_percent(role)
            else:
                self.notes.append(f"{values} were read as decimals, about {typical[role]:.0%}; if not, add a % sign.")
        return rates


def _median(values: pl.Series) -> float:
    return pl.select(pl.lit(values).median().fill_null(0.0)).item()
