"""The errors and warnings that callers may want to catch."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and, where there is one, the remedy."""


class InputWarning(UserWarning):
    """An assumption that was made in reading a book, or something in it that was left out."""


class AccuracyWarning(UserWarning):
    """A price failed its own resolution check."""


class FitWarning(UserWarning):
    """A calibration or an implied volatility rests on an assumption, or is not to be trusted as it stands."""


def choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    """Refuse a word that is not one of the choices."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
