# The public names, apart from the contracts and the models. `lazy_loader` and type checkers both read this list.
from . import pieces as pieces
from .arrays import ArrayLike as ArrayLike, Number as Number, OptionalNumber as OptionalNumber
from .basket import Basket as Basket
from .by_date import ByDate as ByDate
from .calibration.calibrate import calibrate as calibrate
from .calibration.fit_surface import fit_surface as fit_surface
from .calibration.parametric.least_squares import levenberg_marquardt as levenberg_marquardt
from .calibration.quotes.selection import prepare_surface as prepare_surface
from .calibration.quotes.surface import Surface as Surface
from .calibration.results.fit import Fit as Fit, load_fit as load_fit
from .curves import Curve as Curve
from .declarations.declare import dates as dates, parameter as parameter, same_as as same_as, word as word
from .declarations.parameter import Smile as Smile
from .declarations.record import Check as Check
from .engines.grid import Grid as Grid
from .engines.montecarlo.own_payoff import Path as Path
from .errors import (
    AccuracyWarning as AccuracyWarning,
    FitWarning as FitWarning,
    InputError as InputError,
    InputWarning as InputWarning,
)
from .extending import register as register
from .io.chains.quotes import Quotes as Quotes
from .io.chains.reader import read_quotes as read_quotes
from .io.rates.reader import read_rates as read_rates
from .io.tables.options import ReadOptions as ReadOptions
from .market import Market as Market
from .portfolio.books.price import price_book as price_book
from .portfolio.explain.explain import Explanation as Explanation, MarketData as MarketData, explain as explain
from .portfolio.risk.book_value import book_value as book_value
from .portfolio.risk.pillars import risk_by_pillar as risk_by_pillar
from .portfolio.risk.quotes import risk_by_bucket as risk_by_bucket, risk_by_quote as risk_by_quote
from .portfolio.risk.scenarios import risk as risk
from .pricing.exercise import exercise_boundary as exercise_boundary
from .pricing.greeks import Greeks as Greeks, greeks as greeks
from .pricing.implied.vol import implied_vol as implied_vol
from .pricing.price import Valuation as Valuation, evaluate as evaluate, price as price
from .pricing.simulate import Paths as Paths, simulate as simulate
from .pricing.solution import Solution as Solution, solve as solve
