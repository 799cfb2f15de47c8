"""The models. A new one is a file here and its import below, which puts it in books, flags and `jaxpricer`."""

from jaxpricer.models.base import Model as Model
from jaxpricer.models.black_scholes import BlackScholes as BlackScholes, Merton as Merton
from jaxpricer.models.heston import Bates as Bates, Heston as Heston, PiecewiseHeston as PiecewiseHeston
from jaxpricer.models.jumps import WithJumps as WithJumps
from jaxpricer.models.local import HestonSLV as HestonSLV, LocalVol as LocalVol
from jaxpricer.models.rough_heston import RoughHeston as RoughHeston

_IMPORTED = [kind for kind in list(globals().values()) if isinstance(kind, type) and issubclass(kind, Model)]
# By name, the simplest first: those that books and saved fits can name. `jaxpricer.register` adds to them.
MODELS: dict[str, type[Model]] = {
    model.name: model for model in sorted(_IMPORTED, key=lambda model: len(model.columns())) if model.name != Model.name
}
