"""The models: a diffusion, with or without jumps."""

from jaxpricer.models.base import Model
from jaxpricer.models.black_scholes import BlackScholes, Merton
from jaxpricer.models.heston import Bates, Heston

MODELS: dict[str, type[Model]] = {model.name: model for model in (BlackScholes, Merton, Heston, Bates)}

__all__ = ["MODELS", "Bates", "BlackScholes", "Heston", "Merton", "Model"]
