"""Cloud and rain, which the operator leaves out.

Liquid water is seen in the window channels' own values, over the sea (Grody et al. 2001). Ice
scatters, so it only ever chills. A spot's departures are taken to be

    d = H δx + ε − c s,   where c is 0 in clear air, and otherwise exponential.

The pattern s follows from each channel's frequency and depth. Humidity has another pattern, so the
two can be told apart. How common ice is, and how much it chills, are fitted to each cycle.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit, log_ndtr

from firstguess.core.state import State
from firstguess.observing.columns import Sampler
from firstguess.observing.instrument import Cloud
from firstguess.observing.radiances.operator import fields_of, usual_errors
from firstguess.observing.radiances.spots import Spots
from firstguess_obsproc.grid import Floats
from firstguess_obsproc.groups import Index
from firstguess_obsproc.observations import Observations
from firstguess_obsproc.thermo import Array

_WINDOWS_GHZ = (23.8, 31.4, 89.0)
_CLOUD_KG, _RAIN_KG, _RAIN_K = 0.2, 0.6, 9.0  # of water in 1 m², and of the scattering index
_DEEPEST_PEAKS = np.array([np.inf, 45_000, 30_000])  # Pa, of channels that each murk leaves usable
_ICE_HPA, _ICE_GHZ, _ICE_POWER = 450, 165.0, 2  # c is the chill at that frequency, in a window
_UNSURE = 0.3  # the error of that pattern, as a share of it
_DEPTH = 0.3  # in ln p, over which the background's errors are alike
_NOISE_K = 1.2  # The stated errors of some channels are larger, because they allow for cloud.
_LEAST_CHILL_K, _PRIOR_SHARE, _PRIOR_SPOTS, _STEPS = 3.0, 0.1, 30, 25
_NOTICED, _OPAQUE = 0.25, 8.0  # chills, in a channel's noise: that matters, and that hides the air


def murk(spots: Spots, values: Array) -> Index:
    """From values (spot, channel): 0 if clear or unknown, 1 for thick cloud, and 2 for rain."""
    apart = np.abs(np.subtract.outer(_WINDOWS_GHZ, [c.centre for c in spots.channels]))
    t23, t31, t89 = np.where(apart.min(1) < 2, values[:, apart.argmin(1)], np.nan).T
    cosine = np.cos(np.radians(spots.table["zenith_angle"]))
    logs = np.log((285 - np.array([t23, t31])).clip(min=1))
    water = cosine * (8.240 - (2.622 - 1.846 * cosine) * cosine + 0.754 * logs[0] - 2.265 * logs[1])
    scattering = -113.2 + (2.41 - 0.0049 * t23) * t23 + 0.454 * t31 - t89
    return np.where((water > _RAIN_KG) | (scattering > _RAIN_K), 2, water > _CLOUD_KG)


def examine(
    departures: Observations, observed: Array, slopes: csr_array, background: State, one_sided: bool
) -> Cloud:
    """Without a likelihood that is `one_sided`, what is likelier chilled than not is spoilt."""
    count = len(departures)
    cloud = Cloud(np.zeros(count, bool), np.zeros(count), np.ones(count))
    for spots in Spots.each(departures):
        rows, spot = spots.rows, spots.spot
        dimness = murk(spots, spots.matrix(observed[rows], np.nan))
        wet = departures.pressure[rows] > _DEEPEST_PEAKS[dimness[spot]]
        noise = np.minimum(departures.error[rows], _NOISE_K)
        pattern, estimate, error = _chill(
            spots, departures.value[rows], noise, slopes[rows], background
        )
        chance, mean, square = (x[spot] for x in _posterior(estimate, error))
        if one_sided:
            mean, square = chance * mean, chance * square
            cloud.spoilt[rows] = wet | (pattern * mean > _OPAQUE * noise)
            cloud.effect[rows] = -pattern * mean
            cloud.doubt[rows] = np.sqrt(
                1 + (square - mean**2 + _UNSURE**2 * square) * (pattern / noise) ** 2
            )
        else:
            cloud.spoilt[rows] = wet | (chance > 0.5) & (pattern * mean > _NOTICED * noise)
    return cloud


def _chill(
    spots: Spots, departure: Array, noise: Array, slopes: csr_array, background: State
) -> tuple[Floats, Floats, Floats]:
    """Each row's s, and each spot's c by generalised least squares, with its error."""
    fields, table = fields_of(background.channels), spots.table
    space = background.grid, background.channels, str(background.values.device)
    columns = Sampler(fields, table.lat, table.lon, *space).columns(background)
    channels = [channel for field in fields.values() for channel in field]
    jacobian = slopes[:, [background.channels.index(channel) for channel in channels]].toarray()
    above = [c.variable == "t" and (c.level or 1000) < _ICE_HPA for c in channels]
    frequency = np.array([channel.centre for channel in spots.channels])[spots.channel]
    pattern = (frequency / _ICE_GHZ) ** _ICE_POWER * (1 - jacobian[:, above].sum(1)).clip(0, 1)

    height = np.log([channel.level or 1000 for channel in channels])
    variable = np.array([channel.variable for channel in channels])
    alike = np.exp(-0.5 * ((height[:, None] - height) / _DEPTH) ** 2) * (
        variable[:, None] == variable
    )
    seen = spots.matrix(jacobian * usual_errors(columns).cpu().numpy()[spots.spot], 0)
    covariance = seen @ alike.astype(np.float32) @ seen.mT
    # A background may be far worse than is usual. The median of |N(0, 1)| is 0.6745.
    usual = np.sqrt(covariance[spots.spot, spots.channel, spots.channel] + noise**2)
    scale = max(np.median(np.abs(departure) / usual) / 0.6745, 0.5)
    covariance = scale**2 * covariance + spots.matrix(noise**2, 1)[..., None] * np.eye(
        len(spots.numbers)
    )

    weight = np.linalg.solve(covariance, spots.matrix(pattern, 0)[..., None])[..., 0]
    precision = (weight * spots.matrix(pattern, 0)).sum(1) + 1e-6
    return pattern, -(weight * spots.matrix(departure, 0)).sum(1) / precision, precision**-0.5


def _posterior(estimate: Floats, error: Floats) -> tuple[Floats, Floats, Floats]:
    """The chance of ice at each spot and, if there is any, the mean of c and of c².

    Expectation-maximisation fits its share and its size, and the centre and width of clear spots.
    """
    share, size, centre, width = _PRIOR_SHARE, 2 * _LEAST_CHILL_K, 0.0, 1.0
    for _ in range(_STEPS):
        excess, deviation = estimate - centre, width * error
        z = excess / deviation - deviation / size
        mills = log_ndtr(z) + z**2 / 2 + np.log(2 * np.pi) / 2  # ln(Φ / φ)
        chance = expit(np.log(share / (1 - share) * deviation / size) + mills)
        mean = deviation * (z + np.exp(-mills)).clip(min=0)
        square = np.maximum(deviation * (deviation + z * mean), mean**2)

        share = min((chance.sum() + _PRIOR_SPOTS * _PRIOR_SHARE) / (len(z) + _PRIOR_SPOTS), 0.5)
        size = max((chance @ mean + 2 * _LEAST_CHILL_K) / (chance.sum() + 1), _LEAST_CHILL_K)
        misfit = (excess**2 - 2 * excess * chance * mean + chance * square) / error**2
        width = np.sqrt(
            (misfit.clip(max=16 * width**2).sum() + _PRIOR_SPOTS) / (len(z) + _PRIOR_SPOTS)
        )
        weight = error**-2
        centre = weight @ (estimate - chance * mean) / (weight.sum() + _PRIOR_SPOTS * weight.mean())
    return chance, mean, square
