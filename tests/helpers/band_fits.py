"""Fits of several bands, and their likelihood as a plain sum over each source count."""

import functools

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp, xlogy

import nptf_rs as nptf
from nptf_rs import Model, PointSources, Poissonian
from nptf_rs.likelihood.fitted_map import kernel_values
from nptf_rs.model.graph import Function
from nptf_rs.model.shapes.map_sum import MapSum
from support import flat_sky


def joint_of(counts, means, populations, exposures=1.0, masks=None, psf=None, **options):
    """Each population is its shares, and the arguments of `PointSources` but for the spectrum."""
    counts = np.asarray(counts, dtype=float)
    means, exposures = (np.broadcast_to(each, counts.shape) for each in (means, exposures))
    bins = {}
    for band, own in enumerate(counts):
        parts = {
            f"p{place}": PointSources(**arguments, spectrum=shares[band])
            for place, (shares, arguments) in enumerate(populations)
        }
        sky = flat_sky(own, exposures[band], None if masks is None else masks[band])
        bins[f"b{band}"] = nptf.Likelihood(sky, Model(flat=Poissonian(means[band]), **parts), psf)
    return nptf.JointLikelihood(bins, "all", **{"same_sources": True} | options)


def plain_log_like(joint, theta=()):
    """For a fit whose bands have one PSF. Each population is summed over by itself."""
    theta, total = np.asarray(theta, dtype=float), 0.0
    assembly, columns = joint.assembly, joint.assembly.columns(theta)
    for pixel in np.flatnonzero(np.any([one.kept for one in joint.maps.values()], axis=0)):
        maps = {name: one for name, one in joint.maps.items() if one.kept[pixel]}
        counts = [int(one.sky.counts[pixel]) for one in maps.values()]
        grid = np.indices([count + 1 for count in counts])
        logs = sum(
            stats.poisson.logpmf(axis, _smooth_mean(joint, theta, name, pixel))
            for axis, name in zip(grid, maps, strict=True)
        )
        for name in dict.fromkeys(name for one in maps.values() for name in one.populations):
            holders = [band for band in maps if (band, name) in assembly.components]
            lead, rates = assembly.components[holders[0], name], np.zeros(len(maps))
            for band in holders:
                brightness = Function([assembly.components[band, name].brightness])
                exposure = maps[band].sky.exposure[pixel] / maps[band].exposure
                rates[list(maps).index(band)] = brightness(theta)[0][0] * exposure
            stretch = rates.sum() / rates[list(maps).index(holders[0])]
            own = columns[assembly.spans[holders[0], name]]
            by_total = _source_logs(joint, theta, lead, own, pixel, stretch, sum(counts))
            shares = (rates / rates.sum()).reshape(-1, *[1] * len(maps))
            split = gammaln(grid.sum(axis=0) + 1) + (xlogy(grid, shares) - gammaln(grid + 1)).sum(0)
            logs = _convolved(logs, by_total[grid.sum(axis=0)] + split, name == last_of(maps))
        total += logs.flat[-1]
    return total


def last_of(maps):
    return list(dict.fromkeys(name for one in maps.values() for name in one.populations))[-1]


def _smooth_mean(joint, theta, band, pixel):
    fitted = joint.maps[band]
    return _means(joint, theta.tobytes(), band)[np.count_nonzero(fitted.kept[:pixel])]


@functools.lru_cache(16)
def _means(joint, theta, band):
    return joint.assembly.mean_counts(np.frombuffer(theta), band, joint.maps[band].smooth)


@functools.lru_cache(16)
def _shape(map_component, theta):
    return Function([map_component.shape().values()])(np.frombuffer(theta))[0]


@np.errstate(all="ignore")
def _source_logs(joint, theta, map_component, columns, pixel, stretch, count):
    """ln P(n) of one population alone, from the kernel of one map."""
    fitted, pixels = map_component.fitted, np.array([pixel])
    shape = _shape(map_component, theta.tobytes())[map_component.pixels == pixel]
    template = fitted.template(map_component.name, MapSum.of(shape), pixels).values()
    factor = fitted.sky.exposure[pixel] / fitted.exposure * stretch
    values = kernel_values(
        map_component.law,
        columns[0] / stretch,
        list(columns[1:]),
        fitted.psf,
        (factor, factor),
        count,
    )
    kernel = nptf._core.Kernel(
        np.zeros(1),
        (0, [map_component.law.kernel_breaks]),
        fitted.psf.as_lists(),
        (np.array([factor]), 0.0),
        "baseline",
    )
    kernel.set_template(0, template)
    return kernel.log_probabilities(np.asarray(values, dtype=float), 0, count)


def _convolved(first, second, only_last):
    if only_last:
        return np.array([logsumexp(first + np.flip(second))])
    result = np.empty_like(first)
    for place in np.ndindex(first.shape):
        corner = tuple(slice(end + 1) for end in place)
        result[place] = np.logaddexp.reduce(first[corner] + np.flip(second[corner]), axis=None)
    return result
