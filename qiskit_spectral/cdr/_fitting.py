"""From the samples of groups to the fit of each term."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice, takewhile

import numpy as np

from qiskit_spectral._arrays import Array
from qiskit_spectral.cdr._bias import Coherence
from qiskit_spectral.cdr._damping import dampings
from qiskit_spectral.cdr._drift import Change, changes, followed, gains, jump, step_variance
from qiskit_spectral.cdr._estimates import Sample, multipliers
from qiskit_spectral.cdr._groups import TARGET, TRAINING, Group
from qiskit_spectral.cdr._regression import TermData, TermFit, regress


def brought_up_to_date(
    groups: Sequence[Group], samples: Sequence[Mapping[tuple[int, int], Sample]], recalibrates: bool
) -> tuple[list[Group], float]:
    """Add a round's samples to groups that have dampings, and say how far the device has jumped."""
    seen = [_changes(group, new) for group, new in zip(groups, samples, strict=True)]
    updated = []
    for group, new, own in zip(groups, samples, seen, strict=True):
        if group.prior is None:
            factors = gains(group.dampings or (), own, recalibrates)
            earlier = {
                (kind, level): sample._replace(gains=sample.gains * factors[level])
                for (kind, level), sample in group.samples.items()
            }
            updated.append(replace(group, samples=earlier).with_samples(new))
        else:
            moved = followed(group.prior, own, recalibrates, group.targets.seed)
            updated.append(replace(group, samples=dict(new), dampings=moved))
    jumps = [jump(group.dampings or (), own) for group, own in zip(groups, seen, strict=True)]
    return updated, 0.0 if recalibrates else max(jumps)


def _changes(group: Group, new: Mapping[tuple[int, int], Sample]) -> dict[int, Change]:
    series, table = group.series[TRAINING], group.table
    known = next((own.mean.shape[1] for own in group.dampings or () if own), 0)
    levels = takewhile(lambda level: (TRAINING, level) in new, range(known))
    samples = [new[TRAINING, level] for level in levels]
    if not samples:
        return {}
    path_of = [table.path_of[series.places(sample.rows)] for sample in samples]
    return changes(group.dampings or (), path_of, samples, series.seed)


def fit(
    groups: Sequence[Group], noise_scale: float, unseen: float, recalibrates: bool
) -> tuple[list[Group], dict[str, TermFit]]:
    """Fit every term, and give each group its damping and forecasts."""
    if not groups:
        return [], {}
    groups = [
        replace(g, dampings=g.dampings or dampings(g.table, g.of_kind(TRAINING), g.seed))
        for g in groups
    ]
    data = [term for group in groups for term in _term_data(group)]
    fits = regress(data, noise_scale, groups[0].targets.components, unseen)
    forecasts = (
        own._replace(
            slope_variance=own.slope_variance + float(step_variance(own.slope, recalibrates))
        )
        for own in (term.forecast for term in fits)
    )
    labels = [label for group in groups for label in group.labels]
    return (
        [replace(group, forecasts=list(islice(forecasts, len(group.labels)))) for group in groups],
        dict(zip(labels, fits, strict=True)),
    )


def _term_data(group: Group) -> list[TermData]:
    targets, samples = group.targets, group.of_kind(TARGET)
    projections = [targets.projections(sample) for sample in samples]
    angles = targets.distinct_angles(samples[0])
    values = [sample.current for sample in samples]
    signs = [multipliers(targets.seed, sample.rows) for sample in samples]
    coherence = Coherence.of(samples[0].values, group.weights, len(angles))

    data = []
    for term, damping in enumerate(group.dampings or ()):
        estimates = [
            own[term].estimate(current[:, term], sample.signs[:, term], own_signs)
            for own, sample, current, own_signs in zip(
                projections, samples, values, signs, strict=True
            )
        ]
        profile: Array = damping.paths.amplitudes(angles) if damping else np.zeros((len(angles), 0))
        profile = targets.in_components(profile, projections[0][term])
        past_power = group.forecasts and group.forecasts[term].power
        data.append(TermData(estimates, damping, profile, coherence, past_power or None))
    return data
