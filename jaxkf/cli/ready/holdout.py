"""Which ready model forecasts the end of a column best, when it is tuned on the rest."""

import itertools

import numpy as np

from ...io.times import Times, usual_gap
from ..goodness_of_fit import Candidate, Comparison
from .bank import Bank
from .models import MODELS, Noise, Season, ratios
from .seasons import likely_period

NAIVE = "same as last time"
_HELD_OUT, _MOST_ROWS, _RATIOS = 0.2, 3_000, 24
_SEASON_RATIOS = (1e-7, 1e-4, 1e-2)
_RESTART = 1_000  # usual steps, after which nothing is remembered


Piece = tuple[np.ndarray, np.ndarray]  # values, and their times in usual steps


def _pieces(
    ys: np.ndarray, times: np.ndarray, tracks: list[np.ndarray], gap: float, span: float
) -> tuple[list[Piece], int]:
    """The last rows that have values, thinned if need be to cover `span`; and the stride."""
    seen = [rows[~np.isnan(ys[rows])] for rows in tracks]
    longest = max(map(len, seen))
    stride = int(np.ceil(min(span / gap, longest) / _MOST_ROWS)) or 1
    share = max(_MOST_ROWS // len(seen), 300, int(min(span / gap / stride, _MOST_ROWS)))
    pieces: list[Piece] = []
    for rows in sorted(seen, key=len, reverse=True):
        rows = rows[::-stride][:share][::-1]
        for part in np.split(rows, np.flatnonzero(np.diff(times[rows]) > _RESTART * gap) + 1):
            if len(part) >= 8 and sum(len(values) for values, _ in pieces) < _MOST_ROWS:
                pieces.append((ys[part], (times[part] - times[part[0]]) / gap))
    return pieces, stride


def _split(piece: Piece) -> int:
    return len(piece[0]) - max(int(_HELD_OUT * len(piece[0])), 1)


def _errors(pairs: list[tuple[np.ndarray, np.ndarray]]) -> float:
    return float(np.mean(np.concatenate([found - true for found, true in pairs]) ** 2) ** 0.5)


def _origins(piece: Piece, horizon: int) -> np.ndarray:
    return np.arange(_split(piece) - 1, len(piece[0]) - horizon)


def _candidates(
    pieces: list[Piece], horizons: list[int], frequencies: list[float], noise: Noise
) -> list[Candidate]:
    """Each model with the noises that are likeliest before the held-out ends."""
    length = max(len(values) for values, _ in pieces)
    grid = [
        (order, ratio, season)
        for _, _, order in MODELS.values()
        for ratio, season in itertools.product(
            ratios(order, length, _RATIOS), _SEASON_RATIOS if frequencies else [0]
        )
    ]
    orders, ratio, season = np.array(grid).T
    bank = Bank(
        orders.astype(int), 1 / (1 + ratio), ratio / (1 + ratio), season, np.array(frequencies)
    )
    runs = [bank.run(*piece) for piece in pieces]
    tuned = [slice(len(bank.H), _split(piece)) for piece in pieces]
    errors, variances = (
        np.concatenate([run[i][rows] for run, rows in zip(runs, tuned, strict=True)])
        for i in (1, 2)
    )
    if len(errors) < 5:
        return []
    squares = np.maximum(np.mean(errors**2 / variances, 0), 1e-300)
    gain = noise.best_scale(bank.R, squares)[1]
    log_likelihoods = len(errors) * (gain - (np.mean(np.log(variances), 0) + squares) / 2)
    candidates = []
    for name, (_, _, order) in MODELS.items():
        is_usable = (orders == order) & np.isfinite(log_likelihoods)
        best = np.argmax(np.where(is_usable, log_likelihoods, -np.inf))
        found = []
        for horizon in horizons:
            pairs = []
            for (ys, times), (means, _, _) in zip(pieces, runs, strict=True):
                now = _origins((ys, times), horizon)
                ahead = bank.H @ bank.transitions(times[now + horizon] - times[now])
                pairs.append((np.sum(ahead * means[now, best], 1), ys[now + horizon]))
            found.append(_errors(pairs))
        candidates.append(Candidate(name, None, found, float(log_likelihoods[best])))
    return candidates


def compare_models(
    ys: np.ndarray, times: Times, tracks: list[np.ndarray], seasons: list[Season], noise: Noise
) -> Comparison | None:
    """Forecast from every row of each track's last fifth. None if there are too few values."""
    longest = max(tracks, key=len)
    longest = longest[~np.isnan(ys[longest])]
    gap = usual_gap(times.values[longest])
    guess = None if seasons else likely_period(ys[longest], times.take(longest))
    waves = seasons or ([Season.of(guess[0], gap)] if guess else [])
    span = 6 * max((season.period for season in waves), default=0)
    pieces, stride = _pieces(ys, times.values, tracks, gap, span)
    held = [len(piece[0]) - _split(piece) for piece in pieces]
    if sum(held) < 4:
        return None
    # In the unit of a usual change, so that the numbers are the same in any unit of the column.
    size = float(np.mean(np.concatenate([np.diff(values) for values, _ in pieces]) ** 2) ** 0.5)
    if size == 0:
        return None
    pieces = [((values - values[0]) / size, steps) for values, steps in pieces]
    noise = noise._replace(least=noise.least / size**2)
    farthest = max(max(held) // 2, 1)
    horizons = sorted({1, round(farthest**0.5), farthest})
    frequencies = [k * gap / s.period for s in waves for k in range(1, s.harmonics + 1)]
    with np.errstate(all="ignore"):
        candidates = _candidates(pieces, horizons, frequencies if seasons else [], noise)
        if not candidates or not np.isfinite([candidate.errors for candidate in candidates]).all():
            return None
        # The stairs of a rounded ramp repeat too, and are no season.
        is_stairs = min(candidate.errors[0] for candidate in candidates) ** 2 < 2 * noise.least
        if (
            guess
            and not is_stairs
            and (seasonal := _candidates(pieces, horizons, frequencies, noise))
        ):
            best = min(seasonal, key=lambda candidate: candidate.score)
            if best.score < 0.9 * min(candidate.score for candidate in candidates):
                candidates.append(best._replace(period=guess[1]))
    naive = [
        _errors([(p[0][_origins(p, h)], p[0][_origins(p, h) + h]) for p in pieces])
        for h in horizons
    ]
    candidates = [Candidate(NAIVE, None, naive, np.nan), *candidates]
    candidates = [c._replace(errors=[size * e for e in c.errors]) for c in candidates]
    return Comparison(sum(held), [stride * horizon for horizon in horizons], candidates)
