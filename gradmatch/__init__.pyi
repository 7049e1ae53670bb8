from .core.errors import ExplosionError, ExtrapolationWarning, FitError, InputError
from .core.progress import show_progress
from .core.version import __version__
from .data.counts import Counts
from .data.reading import read_counts
from .data.replicates import SamplingEstimate, estimate_sampling
from .data.sampling import (
    BinomialSampling,
    GaussianSampling,
    LognormalSampling,
    NegativeBinomialSampling,
    PoissonSampling,
    Sampling,
)
from .dynamics.delay import DelayModel
from .dynamics.rate_forms import HillRate, LinearRate, RickerRate
from .loading import load
from .rates.correction import SimexCorrection
from .rates.curve import RateCurve
from .rates.fitting import fit_rates
from .rates.gradient import Gradient, estimate_gradient
from .rates.result import RateFit
from .rates.sensitivity import SimexSensitivity, simex_sensitivity
from .rates.simex import simex
from .splines.regressor import ShapedSplineRegressor
from .studies.result import StudyResult
from .studies.runner import run_study
from .studies.study import Study
from .studies.study_file import read_study

__all__ = [
    "BinomialSampling",
    "Counts",
    "DelayModel",
    "ExplosionError",
    "ExtrapolationWarning",
    "FitError",
    "GaussianSampling",
    "Gradient",
    "HillRate",
    "InputError",
    "LinearRate",
    "LognormalSampling",
    "NegativeBinomialSampling",
    "PoissonSampling",
    "RateCurve",
    "RateFit",
    "RickerRate",
    "Sampling",
    "SamplingEstimate",
    "ShapedSplineRegressor",
    "SimexCorrection",
    "SimexSensitivity",
    "Study",
    "StudyResult",
    "__version__",
    "estimate_gradient",
    "estimate_sampling",
    "fit_rates",
    "load",
    "read_counts",
    "read_study",
    "run_study",
    "show_progress",
    "simex",
    "simex_sensitivity",
]
