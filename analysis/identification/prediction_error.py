"""Prediction-error identification: a model of the noise, and the posterior of the parameters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, signal

from analysis.identification.output_error import LEAD_IN_SAMPLES, Fit, Regression, is_stable, solve
from analysis.signals.segments import Signals, detrended
from flight.conventions import PERIOD_S, RATE_HZ, Complexes, Floats

# --------------------------------------------------------------------------------------------------
# Coloured noise: how to weigh it down, and how much it widens the uncertainty.
# --------------------------------------------------------------------------------------------------

WHITENING_ORDER = 6
# A little white noise is assumed on top. Resampled logs have almost none at high frequencies,
# and full whitening would then fit the interpolation instead of the vehicle.
WHITE_FLOOR = 0.2
CORRELATION_SAMPLES = 100


def _autocorrelation(errors: list[Floats], lags: int) -> Floats:
    padding = np.zeros(lags - 1)
    sums = np.sum([np.correlate(np.concatenate([e, padding]), e) for e in errors], axis=0)
    return np.asarray(sums / sums[0] if sums[0] > 0 else np.eye(1, lags)[0])


def whitening_filter(blocks: list[Floats]) -> Floats:
    """Return the Yule-Walker filter for the errors of `Regression.linearise`."""
    correlation = _autocorrelation([block[:, -1] for block in blocks], WHITENING_ORDER + 1)
    correlation[0] += WHITE_FLOOR
    return np.asarray(np.r_[1.0, -linalg.solve_toeplitz(correlation[:-1], correlation[1:])])


def variance_inflation(blocks: list[Floats]) -> float:
    """Return by how much correlated errors can raise a parameter's variance, at least 1.

    It is the largest eigenvalue of the sandwich covariance relative to that for white errors.
    """
    correlation = _autocorrelation([block[:, -1] for block in blocks], CORRELATION_SAMPLES)
    kernel = np.r_[correlation[:0:-1], correlation]
    kernel *= signal.windows.bartlett(len(kernel))
    basis = linalg.orth(np.concatenate([block[:, :-1] for block in blocks]))
    sandwich = basis.T @ signal.fftconvolve(basis, kernel[:, None], "same", axes=0)
    return float(np.linalg.eigvalsh(sandwich).max(initial=1.0))


# --------------------------------------------------------------------------------------------------
# Bayesian linear regression around a fitted model.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# Fits a model together with its noise, by the errors of predicting one sample ahead.
#
# Under feedback the command reacts to the noise, and a fit is free of bias only if its errors are
# white. The noise's model and the vehicle's can then stand in for each other in part, so the
# vehicle is less certain than it would be if the noise were known (Ljung, System Identification,
# chapter 13).
# --------------------------------------------------------------------------------------------------

NOISE_ORDER = 16
# White noise of this share of the level in the band's top octave is assumed on top. Resampled logs
# have almost none at high frequencies, and full whitening would then fit the interpolation.
FLOOR_SHARE = 0.01
MAX_ITERATIONS = 12
STEP_SHARES = (1.0, 0.4, 0.1)


def simulated_response(fit: Fit, signals: Signals) -> Floats:
    """Return the model's response to both commands."""
    response = fit.simulate(signals.command)
    if signals.other_command is not None:
        response += fit.cross.simulate(signals.other_command)
    return response


def errors_of(fit: Fit, signals: Signals) -> Floats:
    """Return what the model leaves of the response."""
    return signals.response - simulated_response(fit, signals)


def _recent_errors(fit: Fit, signals: Signals) -> Floats:
    """Return a row for each fitted sample: its error, and then those before it."""
    errors = errors_of(fit, signals)
    settled = (detrended(errors[part][LEAD_IN_SAMPLES:]) for part in signals.segments)
    windows = [np.lib.stride_tricks.sliding_window_view(one, NOISE_ORDER + 1) for one in settled]
    return np.concatenate(windows)[:, ::-1]


@dataclass(frozen=True)
class Noise:
    """An autoregressive model of the errors."""

    whitening: Floats
    floor_variance: float
    cost: float
    """The sum of the squared errors of prediction, with what the floor adds."""


def _noise(fit: Fit, signals: Signals, floor_variance: float) -> Noise:
    recent = _recent_errors(fit, signals)
    products = recent.T @ recent + len(recent) * floor_variance * np.eye(NOISE_ORDER + 1)
    whitening = np.r_[1.0, -np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=1e-13)[0]]
    return Noise(whitening, floor_variance, float(whitening @ products @ whitening))


def noise_of(fit: Fit, signals: Signals, top_hz: float) -> Noise:
    """Return the noise around a model whose band ends at `top_hz`."""
    bare = _noise(fit, signals, 0.0)
    response = signal.freqz(bare.whitening, 1, np.linspace(top_hz / 2, top_hz, 20), fs=RATE_HZ)[1]
    count = Regression(signals, bare.whitening).count
    level = bare.cost / count * float(np.median(np.abs(response) ** -2))
    return _noise(fit, signals, FLOOR_SHARE * abs(level))


def _beside_noise(blocks: list[Floats], fit: Fit, signals: Signals, noise: Noise) -> Floats:
    """Return the blocks of `Regression.linearise` without what another noise could explain."""
    columns, before = np.concatenate(blocks), _recent_errors(fit, signals)[:, 1:]
    floor = np.sqrt(len(before) * noise.floor_variance) * np.eye(NOISE_ORDER)
    floor_rows = np.zeros((NOISE_ORDER, columns.shape[1]))
    floor_rows[:, -1] = floor @ noise.whitening[1:]
    columns, before = np.vstack([columns, floor_rows]), np.vstack([before, floor])
    return np.asarray(columns - before @ np.linalg.lstsq(before, columns, rcond=1e-7)[0])


def fit_with_noise(fit: Fit, signals: Signals, top_hz: float) -> tuple[Fit, Noise]:
    """Improve a model and its noise by Gauss-Newton steps."""
    noise = noise_of(fit, signals, top_hz)
    fit = Regression(signals, noise.whitening).refine(fit.denominator, fit.structure)
    noise = noise_of(fit, signals, top_hz)
    for _ in range(MAX_ITERATIONS):
        regression = Regression(signals, noise.whitening)
        columns = _beside_noise(regression.linearise(fit), fit, signals, noise)
        step, promised_cost = solve(columns[:, :-1], columns[:, -1])
        # Less than a tenth of one sample's error: far inside the estimate's own uncertainty.
        if columns[:, -1] @ columns[:, -1] - promised_cost < 0.1 * noise.cost / regression.count:
            break
        for share in STEP_SHARES:
            trial = fit.moved(share * step)
            if is_stable(trial.denominator):
                trial_noise = _noise(trial, signals, noise.floor_variance)
                if trial_noise.cost < noise.cost:
                    fit, noise = trial, trial_noise
                    break
        else:
            break
    return fit, noise


def posterior_with_noise(fit: Fit, signals: Signals, noise: Noise) -> Posterior:
    """Return the posterior around a fit, with the noise's model unknown too."""
    blocks = Regression(signals, noise.whitening).linearise(fit)
    columns = _beside_noise(blocks, fit, signals, noise)
    return Posterior(fit, bayesian_regression(columns, variance_inflation(blocks))[1])
