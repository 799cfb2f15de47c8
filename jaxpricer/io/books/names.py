"""The names that a book's columns go by: those below, and those that models and contracts declare."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from jaxpricer.catalogue import Catalogue
from jaxpricer.errors import InputError
from jaxpricer.io.books import sizes
from jaxpricer.io.tables.headers import header_key, header_keys

PAIRS = "pair currency_pair ccy_pair"
# Each column's synonyms. Those after the bar are "loose" names, which count only if no header has a stricter one.
# `price`, `theta`, `rho` and the other outputs are absent on purpose: a priced book can be priced again.
_NAMES = {
    "type": "option_type opt_type call_put put_call cp cp_flag call_or_put option_right | kind right pc flag payoff",
    "style": "exercise_style exercise_type option_style | exercise",
    "model": "model_name pricing_model |",
    "underlying": f"underlier underlying_symbol underlying_ticker | ticker symbol asset {PAIRS} symbol_cusip",
    "expiry": "expiry_date expiration expiration_date maturity_date exp_date expire_date | expires exp",
    "days": "days_to_expiry days_to_maturity days_to_expiration maturity_days expiry_days dte | t_days",
    "quantity": "qty | position contracts units",
    "multiplier": "contract_multiplier | mult",
    "side": "|",
    "underlying_type": "underlier_type underlying_kind underlying_asset_type underlying_class und_type |",
    "forward": "forward_price fwd fwd_price future_price futures_price fut_px forward_px | f future futures",
    "foreign_rate": "foreign_interest_rate foreign_risk_free_rate r_foreign r_for foreign_ccy_rate for_ccy_rate |",
}
# These count where no column above has the meaning and the cells suit it. The first name that does is taken.
FALLBACKS = {
    "underlying": "chain_symbol root_symbol underlying_name und undl bbg_ticker bloomberg_ticker ric "
    "reference_asset underlying_asset underlying_security",
    "spot": "underlying_last_price underlying_mark undl_price index_price idx_px underlying_level underlying_px "
    "und_px und_price und_last ul_price ul_last index_level spot_level",
    "multiplier": "contract_size shares_per_contract units_per_contract point_value contract_unit",
    "mark": "mark mark_price mark_px market_price mkt_price mid mid_price option_price price current_price",
    "last": "last_price last close_price closing_price share_price close settlement_price premium",
    "bid": "bid bid_price bid_sell",
    "ask": "ask ask_price ask_buy",
    "currency": "currency ccy currency_primary crncy curr currency_code ccy_code trade_ccy trade_currency "
    "local_ccy local_currency premium_ccy premium_currency price_currency quote_ccy quote_currency "
    "settlement_ccy settlement_currency",
    "asset_class": "security_type asset_class asset_category asset_type instrument_type sec_type",
    "detail": "data_discriminator level_of_detail",
    "as_of": "valuation_date as_of as_of_date pricing_date report_date position_date quote_date val_date "
    "eval_date evaluation_date business_date cob cob_date snapshot_date calculation_date mtm_date mark_date today",
    "market value": "market_value mkt_value mkt_val current_value ending_value position_value",
    "barrier level": "barrier barrier_level barrier_price",
    "ex date": "ex_date ex_div_date ex_dividend_date dividend_date dividend_ex_date div_date",
    "dividend amount": "dividend_amount div_amount cash_dividend dividend_per_share next_dividend",
}
# Each of these means something only together with another column.
PAIRED = ("barrier level", "ex date", "dividend amount")
# No parameter may have one of these for its column: the reader's own, and those that it adds to a book's values.
RESERVED = {*_NAMES, *FALLBACKS.keys() - {"spot"}, "symbol", "id", "sign", "line", "unlisted", "mark_problem"}
RESERVED |= {"dividend_times", "dividend_amounts", "short_quantity", "index", "key", "size"}
RESERVED |= {"unread", "needs_forward", "spot_is_the_flag", "mark_in_coin"}


_OTHER_KEYS = {key for names in FALLBACKS.values() for key in header_keys(names)}


@dataclass(frozen=True)
class Names:
    """What headers mean, given the models and contracts that are known."""

    catalogue: Catalogue
    columns: tuple[str, ...]  # every book column
    meanings: dict[str, list[tuple[str, bool]]]  # by header key: each column that it may be, and whether only loosely

    @staticmethod
    @lru_cache(maxsize=8)
    def of(catalogue: Catalogue) -> "Names":
        synonyms = {
            column: " ".join([*one.spellings, "|", *one.loose_spellings])
            for column, one in catalogue.parameters.items()
        }
        synonyms = {"type": _NAMES["type"]} | synonyms | _NAMES
        strict: dict[str, str] = {}
        for column, names in synonyms.items():
            for key in header_keys(f"{column} {names.partition('|')[0]}"):
                if strict.setdefault(key, column) != column:
                    raise InputError(f"a header such as {key!r} would mean both {strict[key]} and {column}")
        meanings = {key: [(column, False)] for key, column in strict.items()}
        for column, names in synonyms.items():
            # A contract's own column keeps its loose meaning on the rows of other contracts.
            for key in header_keys(names.partition("|")[2]):
                if key not in meanings or strict.get(key) in catalogue.special_columns:
                    meanings.setdefault(key, []).append((column, True))
        return Names(catalogue, (*synonyms, "currency"), meanings)

    def check_meanings(self, meanings: Iterable[str]) -> None:
        """Refuse any name that a caller gives to a column and that no book column has."""
        for name in (name for name in meanings if self.is_unknown(name) and self.key(name) not in self.meanings):
            raise InputError(f"--column: {name!r} is not a book column; docs/file-formats.md lists them")

    def key(self, header: str) -> str:
        """Schwab explains its abbreviations, as in `Qty (Quantity)`."""
        short, _, long = (header_key(part) for part in header.partition("("))
        return long if long in self.meanings and self.meanings.get(short) == self.meanings[long] else header_key(header)

    def _is_known(self, key: str) -> bool:
        """A column of some other contract is no sign of a book, since many tables have a `coupon` or a `payout`."""
        usual = any(column not in self.catalogue.special_columns for column, _ in self.meanings.get(key, ()))
        return usual or key in sizes.SYMBOL_KEYS or key == "id"

    def score_header(self, row: Sequence[str]) -> int:
        """How many book columns a row names."""
        keys = set(map(self.key, row))
        known = set(filter(self._is_known, keys))
        quantities = map(self.key, filter(sizes.names_quantity, row))
        return len(known.union(keys & _OTHER_KEYS, quantities)) if known else 0

    def is_unknown(self, header: str) -> bool:
        key = self.key(header)
        return not self._is_known(key) and key not in _OTHER_KEYS and not sizes.names_quantity(header)


def current_names() -> Names:
    return Names.of(Catalogue.current())
