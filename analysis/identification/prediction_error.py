"""Prediction-error identification [Ljung1999], and the uncertainty of the coefficients.

The noise of the output-error model is taken as autoregressive: D(q)·noise = e, where e is white.
The vehicle's model and D are fitted together, by minimising the one-step prediction errors e.

Under feedback the command reacts to the noise, and a fit is unbiased only if its errors are white
[Ljung1999, chapter 13]. The two models can then partly replace each other, so the vehicle's model
is less certain than it would be with a known D.

The orders and floors here were chosen by judgement. benchmarks/calibration.py and
benchmarks/certificate.py measure how often the stated uncertainty holds.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, signal

from analysis.identification.output_error import LEAD_IN_SAMPLES, Fit, Regression, is_stable, solve
from analysis.signals.segments import Signals, detrended
from flight.conventions import PERIOD_S, RATE_HZ, Complexes, Floats

# --------------------------------------------------------------------------------------------------
# Coloured residuals
# --------------------------------------------------------------------------------------------------

# The order of the prefilter for an output-error fit.
WHITENING_ORDER = 6
# White noise of this share of the residuals' variance is added. Resampled logs have almost no noise
# at high frequencies, and full whitening would then fit the interpolation instead of the vehicle.
WHITE_FLOOR = 0.2
# The longest lag at which residuals are taken to be correlated.
CORRELATION_SAMPLES = 100


def _autocorrelation(errors: list[Floats], lags: int) -> Floats:
    padding = np.zeros(lags - 1)
    sums = np.sum([np.correlate(np.concatenate([e, padding]), e) for e in errors], axis=0)
    return np.asarray(sums / sums[0] if sums[0] > 0 else np.eye(1, lags)[0])


def whitening_filter(blocks: list[Floats]) -> Floats:
    """Return a whitening filter for the residuals, from the Yule-Walker equations.

    `blocks` is the result of `Regression.linearise`.
    """
    correlation = _autocorrelation([block[:, -1] for block in blocks], WHITENING_ORDER + 1)
    correlation[0] += WHITE_FLOOR
    return np.asarray(np.r_[1.0, -linalg.solve_toeplitz(correlation[:-1], correlation[1:])])


def variance_inflation(blocks: list[Floats]) -> float:
    """Return the most by which correlated residuals raise a parameter's variance, at least 1.

    It is the largest eigenvalue of a sandwich covariance, relative to the covariance for white
    residuals. The residuals' autocorrelation is tapered by Bartlett weights, as in [Newey1987].
    Each block holds one segment's regressors, with its residuals as the last column.
    """
    correlation = _autocorrelation([block[:, -1] for block in blocks], CORRELATION_SAMPLES)
    kernel = np.r_[correlation[:0:-1], correlation]
    kernel *= signal.windows.bartlett(len(kernel))
    basis = linalg.orth(np.concatenate([block[:, :-1] for block in blocks]))
    sandwich = basis.T @ signal.fftconvolve(basis, kernel[:, None], "same", axes=0)
    return float(np.linalg.eigvalsh(sandwich).max(initial=1.0))


# --------------------------------------------------------------------------------------------------
# The posterior of the coefficients
# --------------------------------------------------------------------------------------------------

# A vague Gamma prior on the noise's precision, as in scikit-learn's `BayesianRidge`.
NOISE_PRIOR = 2e-6
MAX_DRAW_ATTEMPTS = 100
# The number of Monte Carlo draws from a posterior.
DRAWS = 2000


def bayesian_regression(columns: Floats, inflation: float) -> tuple[Floats, Floats]:
    """Regress the last column on the others, by Bayesian linear regression [Bishop2006].

    Return the posterior mean, and a square root of the covariance times `inflation`.

    The regressors are made orthonormal, since neighbouring lags are nearly collinear. The prior is
    kept wide. One learned from the data would shrink a gain towards zero, which is unsafe.
    """
    basis, singular_values, rotation = np.linalg.svd(columns[:, :-1], full_matrices=False)
    singular_values = np.maximum(singular_values, 1e-12 * singular_values[0] + 1e-300)
    scale = max(float(columns[:, -1].std()), 1e-12)
    target = columns[:, -1] / scale
    weights = basis.T @ target
    # With this prior, the noise variance of the highest marginal likelihood has a closed form.
    cost = np.sum((target - basis @ weights) ** 2)
    variance = (cost + NOISE_PRIOR) / (len(target) - len(weights) + NOISE_PRIOR)
    to_parameters = scale * rotation.T / singular_values
    return to_parameters @ weights, to_parameters * np.sqrt(inflation * variance)


@dataclass(frozen=True)
class Posterior:
    """A Gaussian over the coefficients (B, then any C, then F), with covariance root·rootᵀ."""

    mean: Fit
    root: Floats

    @property
    def own(self) -> "Posterior":
        """The marginal of B and F: the response to the axis's own command.

        It shares the columns of `root` with `cross`, so one normal vector draws both jointly.
        """
        terms, order = self.mean.structure.terms, self.mean.structure.order
        return Posterior(self.mean, np.vstack([self.root[:terms], self.root[-order:]]))

    @property
    def cross(self) -> "Posterior":
        """The marginal of C and F: the response to the other axis's command."""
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
        """Return the frequency response, and its derivative along each column of `root`."""
        shift = np.exp(-2j * np.pi * PERIOD_S * frequencies_hz)[:, None]
        powers = shift ** np.arange(len(self.mean.denominator))
        denominator = (powers @ self.mean.denominator)[:, None]
        by_numerator = shift ** np.array(self.mean.structure.lags) / denominator
        response = by_numerator @ self.mean.numerator
        by_denominator = -response[:, None] * powers[:, 1:] / denominator
        return response, np.hstack([by_numerator, by_denominator]) @ self.root


def output_error_posterior(regression: Regression, fit: Fit) -> Posterior:
    """Return the posterior of an output-error model, linearised around the fit."""
    blocks = regression.linearise(fit)
    step, root = bayesian_regression(np.concatenate(blocks), variance_inflation(blocks))
    denominator = fit.denominator + np.r_[0.0, step[-fit.structure.order :]]
    if is_stable(denominator):
        moved = regression.fit_numerator(denominator, fit.structure)
        fit = moved if moved.cost < fit.cost else fit
    return Posterior(fit, root)


# --------------------------------------------------------------------------------------------------
# The joint fit of model and noise
# --------------------------------------------------------------------------------------------------

# The order of D.
NOISE_ORDER = 16
# White noise of this share of the noise level in the band's top octave is added, for the same
# reason as `WHITE_FLOOR`.
FLOOR_SHARE = 0.01
MAX_ITERATIONS = 12
# The step lengths that the line search tries.
STEP_SHARES = (1.0, 0.4, 0.1)


def simulated_response(fit: Fit, signals: Signals) -> Floats:
    """Return the model's response to both commands."""
    response = fit.simulate(signals.command)
    if signals.other_command is not None:
        response += fit.cross.simulate(signals.other_command)
    return response


def residuals_of(fit: Fit, signals: Signals) -> Floats:
    """Return the residuals: the measured response minus the simulated one."""
    return signals.response - simulated_response(fit, signals)


def _lagged_residuals(fit: Fit, signals: Signals) -> Floats:
    """Return a row for each fitted sample: its residual, and then the `NOISE_ORDER` before it."""
    residuals = residuals_of(fit, signals)
    settled = (detrended(residuals[part][LEAD_IN_SAMPLES:]) for part in signals.segments)
    windows = [np.lib.stride_tricks.sliding_window_view(one, NOISE_ORDER + 1) for one in settled]
    return np.concatenate(windows)[:, ::-1]


@dataclass(frozen=True)
class NoiseModel:
    """An autoregressive model of the residuals."""

    whitening: Floats
    """The coefficients of D, which start with 1."""
    floor_variance: float
    cost: float
    """The sum of the squared prediction errors, including those of the added white noise."""


def _fit_autoregression(fit: Fit, signals: Signals, floor_variance: float) -> NoiseModel:
    """Fit D by least squares, with white noise of `floor_variance` added to the residuals."""
    recent = _lagged_residuals(fit, signals)
    products = recent.T @ recent + len(recent) * floor_variance * np.eye(NOISE_ORDER + 1)
    whitening = np.r_[1.0, -np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=1e-13)[0]]
    return NoiseModel(whitening, floor_variance, float(whitening @ products @ whitening))


def _fit_noise_model(fit: Fit, signals: Signals, top_hz: float) -> NoiseModel:
    """Fit the noise model to a model's residuals. The excited band ends at `top_hz`."""
    without_floor = _fit_autoregression(fit, signals, 0.0)
    response = signal.freqz(
        without_floor.whitening, 1, np.linspace(top_hz / 2, top_hz, 20), fs=RATE_HZ
    )[1]
    count = Regression(signals, without_floor.whitening).count
    level = without_floor.cost / count * float(np.median(np.abs(response) ** -2))
    return _fit_autoregression(fit, signals, FLOOR_SHARE * abs(level))


def _project_out_noise_model(
    blocks: list[Floats], fit: Fit, signals: Signals, noise: NoiseModel
) -> Floats:
    """Join the blocks of `Regression.linearise`, and project out the regressors of D."""
    columns, before = np.concatenate(blocks), _lagged_residuals(fit, signals)[:, 1:]
    floor = np.sqrt(len(before) * noise.floor_variance) * np.eye(NOISE_ORDER)
    floor_rows = np.zeros((NOISE_ORDER, columns.shape[1]))
    floor_rows[:, -1] = floor @ noise.whitening[1:]
    columns, before = np.vstack([columns, floor_rows]), np.vstack([before, floor])
    return np.asarray(columns - before @ np.linalg.lstsq(before, columns, rcond=1e-7)[0])


def fit_prediction_error(fit: Fit, signals: Signals, top_hz: float) -> tuple[Fit, NoiseModel]:
    """Minimise the prediction errors over the model and its noise, by Gauss-Newton steps."""
    noise = _fit_noise_model(fit, signals, top_hz)
    fit = Regression(signals, noise.whitening).refine(fit.denominator, fit.structure)
    noise = _fit_noise_model(fit, signals, top_hz)
    for _ in range(MAX_ITERATIONS):
        regression = Regression(signals, noise.whitening)
        columns = _project_out_noise_model(regression.linearise(fit), fit, signals, noise)
        step, predicted_cost = solve(columns[:, :-1], columns[:, -1])
        # A tenth of one sample's squared error is far inside the estimate's own uncertainty.
        if columns[:, -1] @ columns[:, -1] - predicted_cost < 0.1 * noise.cost / regression.count:
            break
        for share in STEP_SHARES:
            trial = fit.moved(share * step)
            if is_stable(trial.denominator):
                trial_noise = _fit_autoregression(trial, signals, noise.floor_variance)
                if trial_noise.cost < noise.cost:
                    fit, noise = trial, trial_noise
                    break
        else:
            break
    return fit, noise


def prediction_error_posterior(fit: Fit, signals: Signals, noise: NoiseModel) -> Posterior:
    """Return the posterior around a prediction-error fit, with the noise model marginalised out."""
    blocks = Regression(signals, noise.whitening).linearise(fit)
    columns = _project_out_noise_model(blocks, fit, signals, noise)
    return Posterior(fit, bayesian_regression(columns, variance_inflation(blocks))[1])
