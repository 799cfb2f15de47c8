"""The cells of a quote file as numbers and dates, in the units that the rest of the package uses."""

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.chains.columns import MARKET_ROLES, PRICE_ROLES, TIME_ROLES, VOL_ROLES, Chain
from jaxpricer.io.columns import cells, schedules, units
from jaxpricer.io.columns.spelling import Spelling
from jaxpricer.io.tables.headers import header_key, says_percent
from jaxpricer.io.tables.options import ReadOptions
from jaxpricer.io.values import clock
from jaxpricer.io.values.clock import Moment
from jaxpricer.io.values.dates import NEW_YORK, read_tenor
from jaxpricer.io.values.symbols import COINS

# The names that optionsDX and Yahoo give the spot. Their files of US options may have no symbols.
_LISTED_SPOTS = ("underlyinglast", "regularmarketprice")
# If the times are read as years, a vol below the first shows that they are not, and above the second that they are.
_ABSURD_VOL, _USUAL_VOL = 0.03, 0.1
_FEW_YEARS = 5


class ChainValues:
    """Parses a chain's columns by role. A role that the file lacks gives nulls.

    Attributes:
        venue: `listed` for a US exchange, `crypto`, or `None` for a plain table.
        first_problem: Why the first unreadable strike, expiry, type or market could not be read.
    """

    def __init__(
        self, chain: Chain, spelling: Spelling, options: ReadOptions, listed: bool, spot: float | None
    ) -> None:
        self._chain, self._spelling, self._options, self._spot = chain, spelling, options, spot
        self.notes = chain.notes
        self.first_problem: str | None = None
        self._bad_market = pl.repeat(False, len(chain.cells), eager=True)
        # The strike in a futures option's symbol may be in the exchange's own unit.
        symbols = cells.parse_symbols(self.column("symbol"))
        self.symbols = symbols.select(pl.when(pl.col("venue") != "futures").then(pl.all()))
        self.venue = self._venue(listed)

    def _venue(self, listed: bool) -> str | None:
        headers = self._chain.headers
        for venue in self.symbols["venue"].drop_nulls().head(1):
            return None if venue == "abroad" else venue
        names = self.text("underlying").fill_null(self.text("root")).str.to_uppercase()
        if any(header_key(header).upper().endswith(COINS) for header in headers.values()) or names.is_in(COINS).any():
            return "crypto"
        has_listed_spot = header_key(headers.get("underlying_price", "")) in _LISTED_SPOTS
        return "listed" if listed or has_listed_spot or headers.keys() & {"root", "morning"} else None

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
        return self._chain.cells.get_column(role, default=cells.nulls(len(self._chain.cells)))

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
        parsed = {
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
        return pl.DataFrame(parsed).with_columns(bad_market=self._bad_market)

    def _is_set(self, role: str) -> pl.Series:
        return self.text(role).str.contains(r"(?i)^(1(\.0)?|true|y|yes)$").fill_null(False)

    def _underlying_mid(self) -> pl.Series:
        bid, ask = (self._numbers(role, needed=False) for role in ("underlying_bid", "underlying_ask"))
        return cells.where((bid > 0) & (ask > 0), (bid + ask) / 2)

    def _accept(self, role: str, parsed: pl.DataFrame, needed: bool = True) -> pl.Series:
        """The values. An ambiguity that a flag would settle is an error, while a plainly bad cell is left empty."""
        problems = self._chain.headers.get(role, role) + ": " + parsed["problem"].drop_nulls()
        if needed and len(ambiguities := problems.filter(problems.str.contains(cells.ASKS_FOR_FLAG))):
            raise InputError(ambiguities[0])
        if role in ("strike", "type", *TIME_ROLES):
            self.first_problem = self.first_problem or (problems[0] if len(problems) else None)
        elif needed and len(problems := problems.filter(~problems.str.contains("not a finite"))):
            if role in MARKET_ROLES and parsed["value"].count():  # the other rows' market may not be this one's
                self.first_problem = self.first_problem or problems[0]
                self._bad_market |= parsed["problem"].str.contains("not a number").fill_null(False)
            else:
                self.notes.append(f"{len(problems)} unreadable cells were taken as empty ({problems[0]}).")
        return parsed["value"]

    def _in_percent(self, role: str) -> bool:
        return says_percent(self._chain.headers.get(role, ""))

    def _parse(self, role: str, percent: bool = False) -> pl.DataFrame:
        return cells.parse_numbers(self.column(role), self._spelling, percent)

    def _numbers(self, role: str, needed: bool = True) -> pl.Series:
        return self._accept(role, self._parse(role, self._in_percent(role)), needed)

    def _moments(self, role: str, needed: bool = True) -> pl.Series:
        zone = clock.zone_of(self.venue) if self.venue else None
        return self._accept(role, cells.parse_moments(self.column(role), self._spelling, zone), needed)

    def _expiries(self) -> tuple[pl.Series, pl.Series, pl.Series]:
        """Expiries as written and in New York, and times to expiry in years. Expiry or Maturity may head either."""
        needed = not self.symbols["expiry"].count()
        days = self._accept("days", schedules.parse_days(self.column("days"), self._spelling), needed)
        dates, years = [], [self._numbers("years", needed), clock.days_to_years(days)]
        for role in ("expiry", "term"):
            text = self.text(role)
            moments = cells.parse_moments(text, self._spelling)
            tenors = cells.map_distinct(text, read_tenor, pl.Float64)
            # What looks like a date, or is a tenor, is not tried as a number.
            dated = moments.select(cells.IS_DATE).to_series()
            numbers = self._parse(role).select(pl.when(~dated & tenors.is_null()).then(pl.all()))
            unread = dated | numbers["problem"].str.ends_with("not a number").fill_null(False)
            dates.append(self._accept(role, moments.select(pl.when(unread).then(pl.all())), needed))
            years.append(tenors.fill_null(self._term_in_years(role, self._accept(role, numbers, needed))))
        dates.append(self._accept("expiry", cells.parse_moments(self.text("heading_expiry"), self._spelling), needed))
        texts = map(self.text, ("expiry", "term", "heading_expiry"))
        moved = [cells.parse_moments(text, self._spelling, NEW_YORK)["value"] for text in texts]
        first = pl.select(written=pl.coalesce(dates), moved=pl.coalesce(moved), years=pl.coalesce(years))
        return first["written"], first["moved"], first["years"]

    def _term_in_years(self, role: str, numbers: pl.Series) -> pl.Series:
        if not numbers.count():
            return numbers
        header = self._chain.headers[role]
        unit = units.time_unit_of(header) or self._options.time_unit or self._likely_time_unit(header, numbers)
        return clock.days_to_years(numbers) if unit == "days" else numbers / (12 if unit == "months" else 1)

    def _likely_time_unit(self, header: str, numbers: pl.Series) -> str:
        """A chain can often settle what a book cannot, since it has many expiries, and prices."""
        times, vol = numbers.filter(numbers > 0), self._rough_vol(numbers)
        longest, is_whole = max(times, default=0.0), (times == times.round()).all()
        if longest <= units.LONGEST_PLAIN_YEARS:
            if vol is None:
                is_ambiguous = units.may_be_days(times)
            else:  # the longer the times, the less of a low vol is believed
                is_ambiguous = vol < _USUAL_VOL if longest > _FEW_YEARS else vol < _ABSURD_VOL and is_whole
            if not is_ambiguous:
                return "years"
            in_weeks = times.n_unique() > 1 and (times % 7 == 0).all()
            if not units.may_be_days(times) or not (in_weeks or (vol is not None and vol < _ABSURD_VOL)):
                raise InputError(f"{header}: '{longest:g}' {units.TIME_ADVICE}")
        elif not is_whole and not units.may_be_days(times):
            raise InputError(f"{header}: '{longest:g}' {units.TIME_ADVICE}")
        self.notes.append(f"The numbers under {header!r} were read as days; --time-unit overrides this.")
        return "days"

    def _rough_vol(self, years: pl.Series) -> float | None:
        """A vol from each expiry's greatest time value, which is about 0.4 * spot * vol * sqrt(years)."""
        read = {role: self._parse(role)["value"] for role in (*PRICE_ROLES, *MARKET_ROLES, "strike")}
        sign = cells.parse_words(self.column("type"), cells.SIGNS)["value"].fill_null(self.column("side"))
        price = pl.coalesce((read["bid"] + read["ask"]) / 2, read["price"], read["last"])
        spot = pl.coalesce(pl.lit(self._spot, pl.Float64), read["spot"], read["underlying_price"], read["forward"])
        time_value = price - (sign * (spot - read["strike"])).clip(lower_bound=0)
        vols = pl.select(years=years, vol=time_value / (0.4 * spot * years.sqrt())).filter(years > 0)
        return vols.group_by("years").max().select(pl.col("vol").filter(pl.col("vol") > 0).median()).item()

    def _vols(self) -> list[pl.Series]:
        vols = {role: self._numbers(role) for role in VOL_ROLES}
        bare = []  # the vols whose unit neither their cell nor their header gives
        for role, values in vols.items():
            given = cells.Column(self.column(role), self._chain.headers.get(role, ""))
            if units.may_be_decimals(given, self._spelling):
                if self._options.vol_unit is None and not self._chain.headers.keys() & PRICE_ROLES:
                    raise InputError(f"{given.header}: {100 * units.typical(values):.3g} {units.VOL_ADVICE}")
                if self._options.vol_unit == "decimal":
                    vols[role] = self._parse(role)["value"]
            bare.append(values.filter(~(cells.has_percent_sign(given.cells) | self._in_percent(role)) & (values > 0)))
        # The median, because chains carry absurd vols far from the money.
        typical = units.typical(pl.concat(bare))
        unit = self._options.vol_unit or ("percent" if typical > units.LARGEST_PLAIN_VOL else "decimal")
        if self._options.vol_unit is None and typical > units.LARGEST_PLAIN_VOL / 2:
            remark = ", which is in doubt; --vol-unit settles it" if typical < 2 * units.LARGEST_PLAIN_VOL else ""
            self.notes.append(f"Implied vols, typically {typical:.3g}, were read as {unit} values{remark}.")
        return [self._parse(role, percent=True)["value"] if unit == "percent" else vols[role] for role in VOL_ROLES]

    def _rates(self) -> dict[str, pl.Series]:
        """The rate and the yield. If either is plainly in percent, the other is taken to be so where it is unclear."""
        roles = ("rate", "dividend_yield")
        given = {role: cells.Column(self.column(role), self._chain.headers.get(role, "")) for role in roles}
        limits, rates = units.rate_limits(given, self._spelling), {}
        largest = max(units.typical(units.bare_numbers(column, self._spelling)) for column, _ in given.values())
        for role, (column, header) in given.items():
            unit = self._options.rate_unit
            if not unit and not limits[role] and largest > units.LARGEST_AMBIGUOUS_RATE and not says_percent(header):
                self.notes.append(f"The values under {header!r} were read as percentages.")
                unit = "percent"
            parsed = units.parse_rates(column, self._spelling, header, unit, limits[role])
            for problem in parsed["problem"].filter(parsed["problem"].str.contains("--rate-unit")).head(1):
                raise InputError(f"{header}: {problem}")
            rates[role] = self._accept(role, parsed)
        return rates
