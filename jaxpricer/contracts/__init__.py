"""The contracts. A new one is a file here and its import below, which puts it in books, flags and `jaxpricer`."""

from jaxpricer.contracts.asian import Asian as Asian
from jaxpricer.contracts.autocall import Autocall as Autocall
from jaxpricer.contracts.barrier import Barrier as Barrier
from jaxpricer.contracts.base import Contract as Contract, Expiring as Expiring, Option as Option
from jaxpricer.contracts.cliquet import Cliquet as Cliquet
from jaxpricer.contracts.digital import AssetDigital as AssetDigital, Digital as Digital
from jaxpricer.contracts.lookback import Lookback as Lookback
from jaxpricer.contracts.path_payoff import PathPayoff as PathPayoff
from jaxpricer.contracts.returns import ForwardStart as ForwardStart, VarianceSwap as VarianceSwap
from jaxpricer.contracts.spread import Spread as Spread
from jaxpricer.contracts.touch import NoTouch as NoTouch, OneTouch as OneTouch
from jaxpricer.contracts.vanilla import (
    American as American,
    Bermudan as Bermudan,
    European as European,
    Perpetual as Perpetual,
)
