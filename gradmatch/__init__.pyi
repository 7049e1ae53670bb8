from .core.errors import ExplosionError, ExtrapolationWarning, FitError, InputError
from .core.version import __version__
from .data.counts import Counts
from .data.reading import read_counts
from .dynamics.delay import DelayModel
from .dynamics.rate_forms import HillRate, LinearRate, RickerRate
from .loading import load
from .rates.curve import RateCurve
from .rates.fitting import fit_rates
from .rates.gradient import Gradient, estimate_gradient
from .rates.result import RateFit
from .splines.regressor import ShapedSplineRegressor

__all__ = [
    "Counts",
    "DelayModel",
    "ExplosionError",
    "ExtrapolationWarning",
    "FitError",
    "Gradient",
    "HillRate",
    "InputError",
    "LinearRate",
    "RateCurve",
    "RateFit",
    "RickerRate",
    "ShapedSplineRegressor",
    "__version__",
    "estimate_gradient",
    "fit_rates",
    "load",
    "read_counts",
]
