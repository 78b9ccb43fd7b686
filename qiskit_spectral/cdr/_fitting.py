"""From the samples of groups to the fit of each term."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.cdr._bias import Coherence
from qiskit_spectral.cdr._damping import dampings
from qiskit_spectral.cdr._estimates import multipliers
from qiskit_spectral.cdr._groups import TARGET, TRAINING, Group
from qiskit_spectral.cdr._regression import TermData, TermFit, regress


def fit(groups: Sequence[Group], noise_scale: float) -> tuple[list[Group], dict[str, TermFit]]:
    """Fit every term, and give each group its damping and forecasts."""
    if not groups:
        return [], {}
    groups = [
        replace(g, dampings=g.dampings or dampings(g.table, g.of_kind(TRAINING), g.seed))
        for g in groups
    ]
    data = [term for group in groups for term in _term_data(group)]
    fits = regress(data, noise_scale, groups[0].targets.components)
    forecasts = (term.forecast for term in fits)
    labels = [label for group in groups for label in group.labels]
    return (
        [replace(group, forecasts=list(islice(forecasts, len(group.labels)))) for group in groups],
        dict(zip(labels, fits, strict=True)),
    )


def _term_data(group: Group) -> list[TermData]:
    targets, samples = group.targets, group.of_kind(TARGET)
    projections = [targets.projections(sample) for sample in samples]
    angles = targets.distinct_angles(samples[0])
    signs = [multipliers(targets.seed, sample.rows) for sample in samples]
    coherence = Coherence.of(samples[0].values, group.weights, len(angles))

    data = []
    for term, damping in enumerate(group.dampings or ()):
        estimates = [
            own[term].estimate(sample.values[:, term], sample.signs[:, term], own_signs)
            for own, sample, own_signs in zip(projections, samples, signs, strict=True)
        ]
        profile: Array = damping.paths.amplitudes(angles) if damping else np.zeros((len(angles), 0))
        profile = targets.in_components(profile, projections[0][term])
        past_power = group.forecasts and group.forecasts[term].power
        data.append(TermData(estimates, damping, profile**2, coherence, past_power or None))
    return data
