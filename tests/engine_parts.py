"""Plain parts from which the tests build models for the engine."""

from dataclasses import dataclass

import numpy as np

from gradmatch.latent.parts.densities import Normal, VarianceFunction
from gradmatch.latent.parts.field import Derivatives
from gradmatch.latent.parts.model import Parameters, StatePrior


@dataclass(frozen=True)
class Formula:
    """Differentiates f(inputs, params) by complex steps."""

    f: object

    def value(self, inputs, params):
        return self.f(inputs, params)

    def derivatives(self, inputs, params):
        by_input = [self.f(inputs + 1e-30j * e[:, None, None], params).imag for e in np.eye(len(inputs))]
        by_param = [self.f(inputs, params + 1e-30j * e).imag.mean(axis=1) for e in np.eye(len(params))]
        by_param = np.reshape(by_param, (len(params), inputs.shape[1])).T
        return Derivatives(self.f(inputs, params), np.array(by_input) * 1e30, by_param * 1e30)


@dataclass(frozen=True)
class Diffusion:
    """Each state's variance per unit of time, or None to estimate it."""

    variances: object
    autocorrelated: bool = False

    @property
    def names(self):
        return tuple(f"diffusion {k}" for k, variance in enumerate(self.variances) if variance is None)

    def variance_parts(self, context):
        unknown = np.eye(len(self.variances))[:, [variance is None for variance in self.variances]]
        return np.outer(context.widths, [v or 0.0 for v in self.variances]), context.widths[:, None, None] * unknown


def fixed_lags(lags):
    return lambda params: (np.array(lags, float), None)


def normal_prior(mean, sd):
    return Parameters(np.eye(len(mean)) / sd, np.array(mean) / sd, np.empty((0, len(mean))), np.empty(0))


def state_prior(grid, n_states, sd=1.0):
    shape = (len(grid.sizes), n_states)
    return StatePrior(np.zeros(shape), np.full(shape, sd), np.zeros((len(grid.steps), n_states), bool))


def known(variance):
    return Normal(VarianceFunction((variance, 0, 0)))
