"""Bayesian linear regression around a fitted model."""

from dataclasses import dataclass, replace

import numpy as np

from analysis.identification.noise import variance_inflation
from analysis.identification.regression import Fit, Regression, is_stable
from flight.conventions import PERIOD_S, Complexes, Floats

# A vague Gamma prior on the noise's precision, as in scikit-learn's `BayesianRidge`.
NOISE_PRIOR = 2e-6
MAX_DRAW_ATTEMPTS = 100


def bayesian_regression(columns: Floats, inflation: float) -> tuple[Floats, Floats]:
    """Regress the last column on the others; return the posterior mean and a covariance root.

    The regressors are made orthonormal, since neighbouring lags are nearly collinear. The prior
    is held wide: one learned from the data would shrink a gain towards zero, the unsafe side.
    """
    basis, sizes, rotation = np.linalg.svd(columns[:, :-1], full_matrices=False)
    sizes = np.maximum(sizes, 1e-12 * sizes[0] + 1e-300)
    scale = max(float(columns[:, -1].std()), 1e-12)
    target = columns[:, -1] / scale
    weights = basis.T @ target
    # With such a prior, the noise that makes the data likeliest has a closed form.
    cost = np.sum((target - basis @ weights) ** 2)
    variance = (cost + NOISE_PRIOR) / (len(target) - len(weights) + NOISE_PRIOR)
    to_parameters = scale * rotation.T / sizes
    return to_parameters @ weights, to_parameters * np.sqrt(inflation * variance)


@dataclass(frozen=True)
class Posterior:
    """A Gaussian over the coefficients (B, then any C, then F), with covariance root·rootᵀ."""

    mean: Fit
    root: Floats

    @property
    def own(self) -> "Posterior":
        """The part from the axis's own command. A draw of it goes with the same draw of `cross`."""
        terms, order = self.mean.structure.terms, self.mean.structure.order
        return Posterior(self.mean, np.vstack([self.root[:terms], self.root[-order:]]))

    @property
    def cross(self) -> "Posterior":
        """The part from the other axis's command."""
        return Posterior(self.mean.cross, self.root[self.mean.structure.terms :])

    def draw(self, rng: np.random.Generator) -> Fit:
        """Return a stable model from the posterior."""
        for _ in range(MAX_DRAW_ATTEMPTS):
            drawn = self.mean.moved(self.root @ rng.standard_normal(self.root.shape[1]))
            if is_stable(drawn.denominator):
                return drawn
        return self.mean

    def response(self, frequencies_hz: Floats) -> Complexes:
        """Return the mean model's frequency response."""
        return self.linearised(frequencies_hz)[0]

    def response_std(self, frequencies_hz: Floats) -> Floats:
        """Return the standard deviation of the complex response."""
        return np.asarray(np.linalg.norm(self.linearised(frequencies_hz)[1], axis=1))

    def response_draws(self, frequencies_hz: Floats, count: int) -> Complexes:
        """Return posterior draws of the response (draws × frequencies), the same at each call.

        They are linear in the coefficients, so no draw is unstable.
        """
        response, spread = self.linearised(frequencies_hz)
        normal = np.random.default_rng(0).standard_normal((count, self.root.shape[1]))
        return np.asarray(response + normal @ spread.T)

    def simulation_variance(self, command: Floats) -> Floats:
        """Return the variance that the coefficients' uncertainty gives a free simulation."""
        mean, terms = self.mean, self.mean.structure.terms
        simulated = mean.simulate(command)
        variance = np.zeros(len(command))
        for direction in self.root.T:
            by_numerator = replace(mean, numerator=direction[:terms]).simulate(command)
            by_denominator = Fit(0, direction[terms:], mean.denominator, 0.0).simulate(simulated)
            variance += (by_numerator - by_denominator) ** 2
        return variance

    def linearised(self, frequencies_hz: Floats) -> tuple[Complexes, Complexes]:
        """Return the response, and how each of the root's columns moves it."""
        shift = np.exp(-2j * np.pi * PERIOD_S * frequencies_hz)[:, None]
        by_age = shift ** np.arange(len(self.mean.denominator))
        denominator = (by_age @ self.mean.denominator)[:, None]
        by_numerator = shift ** np.array(self.mean.structure.lags) / denominator
        response = by_numerator @ self.mean.numerator
        by_denominator = -response[:, None] * by_age[:, 1:] / denominator
        return response, np.hstack([by_numerator, by_denominator]) @ self.root


def posterior(regression: Regression, fit: Fit) -> Posterior:
    """Return the posterior from BLR on the model's noise-free sensitivities."""
    blocks = regression.linearise(fit)
    step, root = bayesian_regression(np.concatenate(blocks), variance_inflation(blocks))
    denominator = fit.denominator + np.r_[0.0, step[-fit.structure.order :]]
    if is_stable(denominator):
        moved = regression.fit_numerator(denominator, fit.structure)
        fit = moved if moved.cost < fit.cost else fit
    return Posterior(fit, root)
