"""The pricing methods. This package exports what every one of them is written against; start with `method.py`."""

from jaxpricer.engines.case import Case as Case
from jaxpricer.engines.family import Family as Family
from jaxpricer.engines.grid import Grid as Grid
from jaxpricer.engines.method import Method as Method, Solved as Solved, Value as Value
from jaxpricer.engines.settings import Settings as Settings
