"""The buddy check of one variable and layer, a report at a time."""

import numpy as np

from firstguess_obsproc.grid import cartesian


def distances(table, spread, length_km, limit):
    position = cartesian(table.lat, table.lon) / length_km
    apart = np.linalg.norm(position[:, None] - position, axis=-1)
    correlation = (1 + apart) * np.exp(-apart)
    station = np.array(table.station.to_pylist())
    departure, error = table.value.astype(float), table.error.astype(float)

    def distance_of(row, pool):
        nearest = sorted(pool, key=lambda other: apart[row, other])[:24]
        buddies = [k for k in nearest if station[k] != station[row] and apart[row, k] < 6][:8]
        seats = (buddies + [k for k in nearest if k not in buddies])[:8]
        excess = [
            (k in buddies) * departure[k] ** 2 - spread[k] ** 2 - error[k] ** 2 for k in seats
        ]
        variance = spread[row] ** 2 + max(np.median(excess), (0.01 * error[row]) ** 2)
        noise = np.diag(error[buddies] ** 2 / variance + 1e-6)
        link = correlation[row, buddies]
        weight = np.linalg.solve(correlation[np.ix_(buddies, buddies)] + noise, link)
        deviation = np.sqrt(error[row] ** 2 + variance * (1 - weight @ link))
        return abs(departure[row] - weight @ departure[buddies]) / deviation

    absurd = np.abs(departure) > np.maximum(600, 5 * np.hypot(error, spread))  # of heights
    distance, trusted = np.where(absurd, np.inf, 0), np.flatnonzero(~absurd)
    suspects = np.flatnonzero(~absurd & (np.abs(departure) > 2 * error))
    for bar in (3 * limit, limit, limit):
        places = {}
        for row in sorted(trusted, key=lambda row: error[row]):
            places.setdefault((station[row], *np.rint(2 * position[row])), row)
        if places:
            distance[suspects] = [distance_of(row, places.values()) for row in suspects]
        trusted, suspects = np.flatnonzero(distance <= bar), suspects[distance[suspects] > 1]
    return distance
