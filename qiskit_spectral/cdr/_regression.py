"""Clifford data regression, term by term: from raw estimates and damping to mitigated ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qiskit_spectral._arrays import TINY, Array
from qiskit_spectral.cdr._bias import Bias, Coherence
from qiskit_spectral.cdr._components import Components
from qiskit_spectral.cdr._damping import Damping
from qiskit_spectral.cdr._estimates import Estimate, variance
from qiskit_spectral.cdr._extrapolation import mixing_weights, path_covariance
from qiskit_spectral.cdr._remainder import Remainder, shown_bias
from qiskit_spectral.cdr._trend import trends
from qiskit_spectral.cdr._unevenness import Unevenness

# A slope must exceed both: this many standard errors, and this size.
MIN_SIGNIFICANCE = 4.0
MIN_SLOPE = 0.01
# Training rows show less bias than the circuit has, and more shots never remove it. This and
# the numbers below were set on the `accuracy` benchmark.
BIAS_WEIGHT = 1.2
# Fewer slopes than this say too little of each other to be shrunk towards their mean.
_PEERS = 4
# As how many paths the other terms' spread counts: steadier, but blind to a term that differs.
_PRIOR_PATHS = 3
# The power assumed of a term without a slope: more training may yet fix one.
_UNKNOWN_POWER = 0.25


class TermData(NamedTuple):
    """What was measured of one term, whose K components are coefficients or points.

    Attributes:
        estimates: The raw components at each noise scale.
        damping: From the training rows, if the term has any.
        profile: Shape ``(K, P)``: each training path's product of cosines and sines in each
            component, over its RMS.
        coherence: Of the terms in its measurement basis.
        past_power: The term's mean square in earlier calls, if any.
    """

    estimates: Sequence[Estimate]
    damping: Damping | None
    profile: Array
    coherence: Coherence
    past_power: float | None = None


class Forecast(NamedTuple):
    """What shot allocation needs to know of a term. Stacked, the fields are arrays over terms.

    Attributes:
        slope: Its damping, and ``folded_slope`` at the higher noise scale (NaN if not measured).
        spread: The relative variance of damping among paths that the regression leaves.
        power: Its mean square.
        kept: The share of its components that shrinkage keeps.
        target_noise: The variance of a shot in a target row.
        training_noise: The variance of the slope after one shot in each row of the table.
        frame_variance: What a frame adds to the variance of a target row.
        slope_variance: How well the slope will be known at the next call.
        bias_weight: How much its squared bias counts, relative to its variance.
    """

    slope: float = 1.0
    folded_slope: float = np.nan
    spread: float = 0.0
    power: float = 0.0
    kept: float = 1.0
    target_noise: float = 1.0
    training_noise: float = 0.0
    frame_variance: float = 0.0
    slope_variance: float = 1.0
    bias_weight: float = 1.0


@dataclass(frozen=True, eq=False)
class TermFit:
    """One mitigated term.

    Attributes:
        replicas: The mitigated components, shape ``(1 + REPLICAS, K)``.
        variances: Their variance from the target rows alone.
        raw: The components before any rescaling.
        bias: The RMS error that held-out training rows suggest is left.
        coherence: By how much its bias counts more in a sum, since its peers' adds to it.
        rescaled: False if the training rows could not fix a slope.
        unframed_bias: The squared bias, other than damping, that frames have clearly removed.
    """

    replicas: Array
    variances: Array
    raw: Array
    bias: Bias
    coherence: float
    rescaled: bool
    forecast: Forecast
    unframed_bias: float = 0.0


def regress(
    terms: Sequence[TermData], noise_scale: float, components: Components, unseen: float
) -> list[TermFit]:
    """Mitigate terms measured together. They lend each other what one alone barely determines.

    ``unseen`` is the share of a correction that training rows cannot vouch for.
    """
    dampings = {i: term.damping for i, term in enumerate(terms) if term.damping is not None}
    means = _pooled_slopes([damping.mean for damping in dampings.values()])
    models = {
        index: _Model(damping, mean, terms[index].profile ** 2)
        for (index, damping), mean in zip(dampings.items(), means, strict=True)
        if mean[0, 0] > max(MIN_SLOPE, MIN_SIGNIFICANCE * variance(mean)[0] ** 0.5)
    }
    spreads = _pooled_spreads(list(models.values()))
    typical = float(np.median([mean[0, 0] for mean in means])) if means else 1.0
    rescaled = {}
    lent = map(_Lent, spreads, trends([model.damping for model in models.values()]))
    for (index, model), own in zip(models.items(), lent, strict=True):
        fit = _rescaled(terms[index], model, own, noise_scale, components, unseen, len(terms))
        # An error above one is worse than knowing that a Pauli operator lies in [-1, 1].
        if components.mean_square(fit.variances) < 1:
            rescaled[index] = fit
    fits = [rescaled.get(i) or _unscaled(term, typical, components) for i, term in enumerate(terms)]
    return _shrunk(fits, components)


class _Lent(NamedTuple):
    """What a term's damping is like, judging by all the terms."""

    spread: float
    trend: Array


class _Model:
    """A term's slope for each component, and the training residuals relative to it."""

    def __init__(self, damping: Damping, mean: Array, profile: Array) -> None:
        self.damping, self.mean = damping, mean
        ratios = damping.local_ratios(profile)
        self.slopes = mean[:, None] * ratios
        self.residuals, self.noise = damping.unexplained(profile, damping.mean[0] * ratios[0])

        weights, scale = damping.paths.weights, max(mean[0, 0], MIN_SLOPE)
        moment = weights @ (self.residuals[:, 0] ** 2 - self.noise[:, 0])
        self.doubt = float(weights @ (1 - damping.paths.inclusion))
        unseen = 1 - min(self.doubt * (weights @ weights), 0.5)
        self.spread = moment / scale**2 / unseen
        self.relative_noise = weights @ damping.variances[:, 0] / scale**2

    def held_out_error(self, mix: Array) -> float:
        """The RMS relative error on a training row that is left out of the slope."""
        paths = self.damping.paths
        leverage = np.minimum(paths.weights / self.damping.rows, 0.5)
        squares = ((self.residuals @ mix) ** 2 - self.noise @ mix**2) / (1 - leverage) ** 2
        return max(float(paths.weights @ squares), 0) ** 0.5


def _pooled_slopes(slopes: Sequence[Array]) -> Sequence[Array]:
    """Shrink slopes towards their mean, or, if they are few, towards no damping at all."""
    if not slopes:
        return []
    stacked = np.stack(slopes, axis=1)
    noise = variance(stacked) + TINY
    if len(slopes) >= _PEERS:
        centre = stacked.mean(axis=1, keepdims=True)
        observed = np.sum((stacked[0] - centre[0]) ** 2, axis=0) / (len(slopes) - 3)
        between = np.maximum(observed - noise.mean(axis=0), noise.mean(axis=0))
    else:
        centre = np.ones((1, 1, 1))
        between = np.maximum((stacked[0] - 1) ** 2 - noise, noise)
    # Both scales move alike, which keeps the errors that they share able to cancel.
    trust = (between / (between + noise))[:, :1]
    return list(np.moveaxis(centre + trust * (stacked - centre), 1, 0))


def _pooled_spreads(models: Sequence[_Model]) -> Array:
    """Each term's spread of damping, shrunk towards the others' if few of its paths were seen."""
    if not models:
        return np.zeros(0)
    spreads = np.array([model.spread for model in models])
    counts = np.array([model.damping.paths.families.max() for model in models])
    noise = np.array([model.relative_noise for model in models])
    typical = max(float(np.median(spreads)), 0)
    pooled = np.average(spreads, weights=counts / (typical + noise + TINY) + TINY)
    prior = _PRIOR_PATHS * np.array([model.doubt for model in models]) + 1e-9
    return np.maximum((counts * spreads + prior * pooled) / (counts + prior), 0)


def _unscaled(term: TermData, typical_slope: float, components: Components) -> TermFit:
    replicas, variances, shot_variance, frames, _ = term.estimates[0]
    forecast = Forecast(target_noise=shot_variance, frame_variance=frames)
    slope, power = typical_slope, components.mean_square(replicas[0] ** 2)
    if term.damping is not None:
        forecast = forecast._replace(
            power=_UNKNOWN_POWER, training_noise=_training_noise(term.damping)
        )
        slope = term.damping.mean[0, 0] - variance(term.damping.mean)[0] ** 0.5
        power = max(term.damping.paths.power, _UNKNOWN_POWER)
    lost = (1 - float(np.clip(slope, 0, 1))) * min(power, 1) ** 0.5
    bias = Bias(lost, term.coherence.correlation, known=False)
    return TermFit(replicas, variances, replicas[0], bias, term.coherence.gain, False, forecast)


def _rescaled(
    term: TermData,
    model: _Model,
    lent: _Lent,
    noise_scale: float,
    components: Components,
    unseen: float,
    terms: int,
) -> TermFit:
    raw = np.stack([estimate.replicas for estimate in term.estimates], axis=-1)
    noise = np.stack([estimate.variances for estimate in term.estimates], axis=-1)
    slopes = model.slopes[0]
    squares = (raw[0, :, 0] ** 2 - noise[:, 0]) / slopes[:, 0] ** 2
    power, powers = components.powers(squares, term.past_power)

    paths, spread = model.damping.paths, max(lent.spread, TINY)
    reach = max(power, min(paths.power, 1))
    uneven = Unevenness.of(
        model.damping, lent.trend, term.profile, raw[..., 0], noise[:, 0], powers * reach / power
    )
    shown = shown_bias(raw, model.slopes, uneven, noise_scale, components, terms)
    remainder = Remainder(paths, uneven, components, slopes, powers, reach, spread, shown)

    covariance = path_covariance(slopes, np.array(spread), noise_scale)
    slope_noise = variance(model.mean)
    bias_weight = BIAS_WEIGHT * term.coherence.gain * remainder.unfolded / power / spread
    mix = mixing_weights(
        slopes,
        bias_weight * powers[:, None, None] * covariance,
        noise + powers[:, None] * slope_noise,
    )
    replicas = uneven.corrected(raw, mix, model.slopes)
    forecast = Forecast(
        slope=model.mean[0, 0],
        folded_slope=model.mean[0, 1] if len(term.estimates) > 1 else np.nan,
        spread=spread,
        power=power,
        target_noise=term.estimates[0].shot_variance,
        training_noise=_training_noise(model.damping),
        frame_variance=term.estimates[0].frame_variance,
        slope_variance=slope_noise[0],
        bias_weight=bias_weight,
    )
    held_out = model.held_out_error(powers @ mix / powers.sum())
    squared = remainder.after(mix, noise_scale, held_out)
    unvouched = (unseen * max(1 - model.mean[0, 0], 0)) ** 2 * power
    bias = Bias(float(np.sqrt(squared + unvouched)), term.coherence.correlation)
    variances = np.sum(mix**2 * noise, axis=-1)
    gain, unframed = term.coherence.gain, term.estimates[0].unframed_bias
    return TermFit(replicas, variances, raw[0, :, 0], bias, gain, True, forecast, unframed)


def _shrunk(fits: list[TermFit], components: Components) -> list[TermFit]:
    """Shrink the coefficients that the data barely tells from zero."""
    errors = [np.sqrt(fit.variances + TINY) for fit in fits]
    scores = [fit.replicas[0] / error for fit, error in zip(fits, errors, strict=True)]
    if (shrinkage := components.shrinkage(np.concatenate(scores))) is None:
        return fits
    shrunk = []
    for fit, error, score in zip(fits, errors, scores, strict=True):
        if not fit.rescaled:
            shrunk.append(fit)
            continue
        factors = _in_a_sum(shrinkage(score), fit.coherence)
        # Replicas scatter round the best guess at the truth, which is the shrunk value.
        centred = fit.replicas - (1 - factors) * fit.replicas[0]
        centred *= _in_a_sum(shrinkage(centred / error), fit.coherence)
        best = factors * fit.replicas[0]
        forecast = fit.forecast._replace(kept=max(factors.mean(), 1 / len(factors)))
        shrunk.append(replace(fit, replicas=centred - centred[0] + best, forecast=forecast))
    return shrunk


def _in_a_sum(factors: Array, coherence: float) -> Array:
    """Terms that move together lose the same coefficients, so each may give up less."""
    return factors * coherence / (factors * coherence + 1 - factors)


def _training_noise(damping: Damping) -> float:
    return damping.shot_variance * float(damping.paths.weights**2 @ (1 / damping.rows))
