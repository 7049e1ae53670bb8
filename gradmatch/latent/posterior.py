"""What the solver returns: the mode, its curvature and the Laplace marginal likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from gradmatch.core.arrays import Floats
from gradmatch.latent.iterate import Iterate
from gradmatch.latent.linearised import Linear, Linearised, linearised_at
from gradmatch.latent.newton import Proposal, proposal_at
from gradmatch.latent.parts.blocks import Matrix, dense, row_squares
from gradmatch.latent.parts.densities import Fitted, normal_log_density
from gradmatch.latent.parts.model import VARIANCE_SHAPE, Model
from gradmatch.latent.parts.observations import WorkingValues
from gradmatch.latent.variances import VarianceScore

# Numbers in the columns and the band of a problem that is kept with its posterior. It then takes a few megabytes.
_SMALL = 100_000


class _Curvature(NamedTuple):
    """As in `Proposal`, and so perhaps sparse. `of_variances` has the further columns of `Posterior.full_root`."""

    information: Matrix
    curvature: Matrix
    root: Matrix
    of_variances: Floats
    absorbed: Floats  # of the other parameters' information, by the random effects


@dataclass(frozen=True, eq=False)
class Posterior:
    """
    Attributes
    ----------
    states, state_sd
        Shaped (nodes, states).
    penalty_rows
        Of each penalty, over its standard deviation. Those of random effects may be sparse.
    variances, log_variance_se
        By name. A component of the process noise is the coefficient of its shape.
    log_variance_covariance, mean_shares
        In the order of `Model.variance_names`. The second is the share that each makes up of its rows' variance.
    correlation
        Of the process noise, from one step to the next.
    sites
        For each series: its fitted values, dispersions, and the chance that each value is a slip.
    log_evidence
        The log marginal likelihood, with the states and the parameters integrated out.
    log_likelihood
        With the parameters and each segment's first states at their estimates, and the other states and any random
        effects integrated out.
    log_posterior
        Of the parameters, up to a constant: what the search for them maximises.
    laplace_corrected
        False if the parameters were fitted to the likeliest states alone.
    iterate
        From which another fit can start.
    """

    model: Model
    states: Floats
    state_sd: Floats
    params: Floats
    _curvature: _Curvature
    penalty_rows: dict[str, Matrix]
    variances: dict[str, float]
    log_variance_se: dict[str, float]
    log_variance_covariance: Floats
    mean_shares: Floats
    correlation: float
    sites: tuple[WorkingValues, ...]
    log_evidence: float
    log_likelihood: float
    log_posterior: float
    laplace_corrected: bool
    rounds: int
    converged: bool
    iterate: Iterate
    _system: Linearised | None

    @cached_property
    @np.errstate(all="ignore")
    def gradient(self) -> Floats:
        """Of minus the log likelihood of the parameters, with the states integrated out and no prior."""
        system = self.kept_system or linearised_at(self.model, self.iterate)
        return proposal_at(system, self.iterate, self.laplace_corrected).gradient

    @cached_property
    def information(self) -> Floats:
        """The curvature that goes with `gradient`. Any random effects are integrated out, and have no rows."""
        return self._of_fixed(self._curvature.information)

    @cached_property
    def curvature(self) -> Floats:
        """The same with the prior's."""
        return self._of_fixed(self._curvature.curvature)

    def _of_fixed(self, matrix: Matrix) -> Floats:
        fixed = self.model.blocks.fixed
        return dense(matrix[:fixed, :fixed]) - self._curvature.absorbed

    @cached_property
    def root(self) -> Floats:
        """Given the variances, the parameters' covariance is ``root @ root.T``, the inverse of `curvature`."""
        return dense(self._curvature.root)

    @cached_property
    def full_root(self) -> Floats:
        """The same with further columns, for the uncertainty of the variances (Kass and Steffey 1989).

        It lacks the columns of the segments' own random effects, which are in `own_root`.
        """
        blocks, root = self.model.blocks, self._curvature.root
        return np.hstack([dense(root[:, blocks.shared] if blocks.random else root), self._curvature.of_variances])

    @property
    def own_root(self) -> Floats:
        """For each segment, a root of the covariance of its own random effects, given all the other parameters."""
        own = self.model.blocks.places[:, self.model.blocks.own & self.model.blocks.is_random]
        rows, columns = np.broadcast_arrays(own[..., None], own[:, None])
        found = self._curvature.root[rows.ravel(), columns.ravel()] if own.size else np.zeros(0)
        return np.reshape(found, rows.shape)

    def covariance_slopes(self) -> Floats:
        """How the covariance of the parameters that are not random hangs on the noises and the effects' variances.

        Each matrix is its change for one standard error along an axis of their uncertainty.
        """
        model, system, fixed = self.model, self.system, self.model.blocks.fixed
        root = dense(self._curvature.root[:, :fixed])
        rows, noises = system.residuals.by_param, model.variance_slices[-1].start
        slopes = {k: root.T @ (rows.T @ (rows * system.weighting.shares[:, k, None]) @ root) for k in range(noises)}
        for k, penalty in enumerate(model.parameters.penalties, noises):
            if penalty.random:
                own = self.penalty_rows[penalty.name] @ root
                slopes[k] = own.T @ own
        sizes, axes = np.linalg.eigh(self.log_variance_covariance[np.ix_(list(slopes), list(slopes))])
        along = np.tensordot((axes * np.sqrt(np.abs(sizes))).T, np.array(list(slopes.values())), 1)
        return np.asarray(root[:fixed] @ along @ root[:fixed].T)

    @cached_property
    def se(self) -> Floats:
        """Of each parameter, given the variances."""
        return np.sqrt(row_squares(self._curvature.root))

    @property
    def total_variance_se(self) -> list[float]:
        """The standard errors of the logs of the whole process variance, and of each series' whole variance."""
        shares, model = self.mean_shares, self.model
        return [
            float(np.sqrt(abs(shares[own] @ self.log_variance_covariance[own, own] @ shares[own])))
            for own in model.variance_slices[:-1]
        ]

    @property
    def log_variance_prior(self) -> float:
        """The log density of the prior of the log variances, up to a constant."""
        model, total = self.model, 0.0
        shapes = [model.noise_shape] * model.variance_slices[-1].start + [p.shape for p in model.parameters.penalties]
        for (name, variance), shape in zip(self.variances.items(), shapes, strict=True):
            score = model.variance_scores.get(name)
            total += shape * np.log(variance) if score is None else -(score(np.log(variance))[0] ** 2) / 2
        return float(total)

    @property
    def degrees_of_freedom(self) -> Floats:
        """The effective degrees of freedom of each parameter."""
        information, _, root, *_ = self._curvature
        return np.asarray(((information @ root) * root).sum(axis=1))

    @cached_property
    @np.errstate(all="ignore")
    def system(self) -> Linearised:
        """The least-squares problem at the mode. A large one is built again only if it is wanted."""
        return self.kept_system or linearised_at(self.model, self.iterate)

    @property
    def kept_system(self) -> Linearised | None:
        """The search's own, if it was small enough to keep and the model has not been replaced since."""
        return self._system if self._system and self._system.model is self.model else None

    @property
    def rows(self) -> Linear:
        """The whitened columns and residuals behind `information` and `gradient`, with the states eliminated.

        `Model.row_nodes` says where they lie.
        """
        return self.system.residuals

    def gain_without_restriction(self) -> float:
        """About how far the log-likelihood would rise if the noises' variances took the parameters as known.

        They would also have the usual prior.
        """
        system, model, noises = self.system, self.model, self.model.variance_slices[-1].start
        root = self._curvature.root[:, : model.blocks.fixed]
        score = row_squares(system.residuals.by_param @ root) @ system.weighting.shares / 2
        score[:noises] += model.noise_shape - VARIANCE_SHAPE
        for k, penalty in enumerate(model.parameters.penalties, noises):
            score[k] += row_squares(self.penalty_rows[penalty.name] @ root).sum() / 2 if penalty.random else 0.0
        return float(score @ self.log_variance_covariance @ score / 2)

    def latest(
        self, times: Mapping[int, Floats], system: Linearised | None = None
    ) -> list[tuple[Floats, Floats, Floats]]:
        """The joint posterior of the states at `times` near the end of each segment, from which a forecast starts.

        For each segment: the `mean`, `by_param` and `root` of ``mean + by_param @ (the parameters' error) + root @
        (standard normals)``. There is a row for each time and state, and then one for each state's standardised noise
        in the last step. The root is lower triangular. `by_param` has the columns of `Blocks`. `system` is this fit's,
        or the same with other weights.
        """
        iterate, grid, size, found = self.iterate, self.model.grid, self.model.n_states, []
        system = self.system if system is None else system
        for segment, time in times.items():
            nodes, weights = grid.interpolation(np.full(len(time), segment), time)
            end = grid.first[segment] + grid.sizes[segment]
            last = np.searchsorted(grid.steps, end - 2) * size + np.arange(size)
            index, scale = system.raw_index[last], system.weighting.scale[last, None]
            own = slice(min(nodes.min(), index.min() // size) * size, end * size)
            picks, noise = np.zeros((len(time), end - own.start // size)), np.zeros((size, own.stop - own.start))
            np.put_along_axis(picks, nodes - own.start // size, weights, axis=1)
            np.add.at(noise, (np.arange(size)[:, None], index - own.start), system.raw_weights[last] * scale)
            picks = np.vstack([np.kron(picks, np.eye(size)), noise])
            # The trailing block of a Cholesky factor is that of the last states' own precision.
            band = system.factor[own].T[: picks.shape[1]]
            root = np.linalg.qr(solve_banded((len(band) - 1, 0), band, picks.T)).R.T
            mean, by_param = picks @ iterate.states.ravel()[own], -picks @ system.regressed[0][own, :-1]
            mean[-size:] = system.raw_residuals[last] * scale[:, 0]
            by_param[-size:] += system.raw_columns[last] * scale
            found.append((mean, by_param, np.pad(root, ((0, 0), (0, len(picks) - root.shape[1])))))
        return found

    def latest_states(self, times: Mapping[int, Floats], system: Linearised | None = None) -> tuple[Floats, Floats]:
        """The slopes and the roots of `latest` for the states alone, if every segment has as many `times`."""
        found, size = self.latest(times, system), self.model.n_states
        return np.array([each[1][:-size] for each in found]), np.array([each[2][:-size, :-size] for each in found])


def posterior_at(iterate: Iterate, proposal: Proposal, score: VarianceScore, corrected: bool) -> Posterior:
    """`proposal` and `score` were worked out at `iterate`."""
    system, prior, root = proposal.system, proposal.prior, proposal.factor.root
    model, names, shares = system.model, system.model.variance_names, system.weighting.shares
    log_evidence, log_likelihood, log_posterior = _likelihoods(iterate, proposal)
    variances = system.weighting.coefficients(iterate.variances)
    covariance = np.asarray(np.linalg.inv(score.information), float)
    sizes, axes = np.linalg.eigh(covariance)
    fixed, penalties = model.blocks.fixed, zip(model.parameters.penalties, prior.penalties, strict=True)
    cross = dense(proposal.factor.upper[fixed:, :fixed])
    return Posterior(
        model=model,
        states=iterate.states,
        state_sd=system.state_sd(root),
        params=iterate.params,
        _curvature=_Curvature(
            proposal.information,
            proposal.curvature,
            root,
            score.sensitivity @ axes * np.sqrt(np.abs(sizes)),
            cross.T @ cross,
        ),
        penalty_rows={p.name: prior.rows[rows] if p.random else dense(prior.rows[rows]) for p, rows in penalties},
        variances=dict(zip(names, variances.tolist(), strict=True)),
        log_variance_se=dict(zip(names, np.sqrt(np.abs(np.diag(covariance))).tolist(), strict=False)),
        log_variance_covariance=covariance[: len(names), : len(names)],
        mean_shares=shares.sum(axis=0) / np.maximum((shares != 0).sum(axis=0), 1),
        correlation=iterate.correlation,
        sites=iterate.sites,
        log_evidence=log_evidence,
        log_likelihood=log_likelihood,
        log_posterior=log_posterior if model.restricted else log_likelihood,
        laplace_corrected=corrected,
        rounds=iterate.rounds,
        converged=iterate.converged,
        iterate=replace(iterate, history=()),
        _system=system if system.raw_columns.size + system.factor.size < _SMALL else None,
    )


def _likelihoods(iterate: Iterate, proposal: Proposal) -> tuple[float, float, float]:
    """`Posterior.log_evidence`, `Posterior.log_likelihood` and `Posterior.log_posterior`."""
    system, prior, model = proposal.system, proposal.prior, proposal.system.model
    white = system.residuals.offset
    rows = np.log(system.weighting.scale) - white**2 / 2
    given_params = rows.sum() + np.log(system.gain).sum() + system.steps.log_jacobian()
    given_params -= np.log(system.factor[:, 0]).sum()
    for sites, own in zip(iterate.sites, model.series_rows, strict=True):
        # Swap each Gaussian row for the true density, both averaged over what the other rows say.
        fitted = sites.refitted(sites.working.values + white[own] * np.sqrt(sites.variance), proposal.leverage[own])
        gaussian = normal_log_density(
            sites.working.values - fitted.cavity_mean, fitted.cavity_variance + sites.variance
        )
        exact = WorkingValues(sites.series, fitted, sites.dispersions, sites.slip_probability).log_predictive(
            sites.slip_rate
        )
        given_params += np.sum(exact - gaussian) - len(exact) * np.log(2 * np.pi) / 2

    misfit = prior.rows @ iterate.params - prior.target
    volume = model.blocks.log_volume(prior.rows) + np.log(proposal.factor.root.diagonal()).sum()
    evidence = given_params - misfit @ misfit / 2 + volume
    if model.parameters.log_reweighting is not None:
        evidence += model.parameters.log_reweighting(iterate.params)
    first = rows[model.first_rows].sum() + np.linalg.slogdet(system.first_covariances())[1].sum() / 2
    density, volume = _integration_terms(proposal, misfit)
    likelihood = given_params - first + density + volume if model.restricted else _without_noise(iterate, white, model)
    return float(evidence), float(likelihood), float(given_params - misfit @ misfit / 2 + volume)


def _integration_terms(proposal: Proposal, misfit: Floats) -> tuple[float, float]:
    """What integrating out the random effects adds to the log-likelihood at the likeliest ones.

    `misfit` is that of the prior's rows. The first term is the exponent of the effects' density, and the second
    the log of the share that the data keep.
    """
    model, prior = proposal.system.model, proposal.prior
    own = [rows for rows, each in zip(prior.penalties, model.parameters.penalties, strict=True) if each.random]
    volume = sum(np.log(prior.rows[rows].sum(axis=1)).sum() for rows in own)
    volume += np.log(proposal.factor.root.diagonal()[model.blocks.fixed :]).sum()
    return float(-sum(misfit[rows] @ misfit[rows] for rows in own) / 2), float(volume)


def _without_noise(iterate: Iterate, white: Floats, model: Model) -> float:
    """The density of the data about the trajectory itself.

    Integrating over the trace of noise that each step is allowed would cost a unit or two in a long run of cycles.
    """
    total = -white[model.step_rows] @ white[model.step_rows] / 2
    for sites, own in zip(iterate.sites, model.series_rows, strict=True):
        mean, variance = sites.working.values + white[own] * np.sqrt(sites.variance), 1e-9 * sites.honest_variance
        total += replace(sites, fitted=Fitted(mean, variance, mean, variance)).log_predictive(sites.slip_rate).sum()
    return float(total)
