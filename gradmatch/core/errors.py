"""The errors and warnings that gradmatch raises."""


class InputError(ValueError):
    """Data or a setting cannot be used. The message names the cause and the remedy."""


class FitError(RuntimeError):
    """A computation cannot be finished. The message names the cause and the remedy."""


class ExplosionError(FitError):
    """A simulated population grew without bound.

    Attributes
    ----------
    time : float
        When the run was stopped.
    """

    def __init__(self, message: str, time: float = float("nan")) -> None:
        super().__init__(message)
        self.time = time


class ExtrapolationWarning(UserWarning):
    """A fitted curve was evaluated at densities where there were no data."""
