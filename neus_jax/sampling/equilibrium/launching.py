"""Choosing the biased frames that probes and shots start from.

Each frame is given an expected number of each, and is drawn by that. A start then stands for its frame's weight
over that number, so the choices here decide the noise of the estimates and never their mean.
"""

import numpy as np

from neus_jax.numerics.draws import systematic
from neus_jax.regions.axis import IN_A, OUTSIDE
from neus_jax.sampling.equilibrium.slab import Outlook
from neus_jax.storage.log import BACKWARD, CORE, FLANK, FORWARD, LONG_PROBE, PROBE, zone_depth

MOST_PROBES, MOST_SHOTS = 3.0, 4.0
"""An iteration starts at most so many probes and shots on average, for each biased walker."""
_LONG_GAIN, _MOST_LONG, _LEAST_DOUBT = 2.0, 0.4, 0.005
"""Long probes get `_LONG_GAIN` frames for each biased one, times the share of the rarer basin's weight that rests on
the committor, up to `_MOST_LONG`. A committor within `_LEAST_DOUBT` of 0 or 1 is trusted."""
_RIDGE = 8.0
"""A frame with a committor of one half gets this many probes more than the one that any frame gets."""
_TEMPER = 0.75
"""Scores are raised to this power. That costs the flux little, and gives a minor channel many more shots."""
_ON_FLANK, _ON_FLANK_OF_MANY = 0.6, 0.2
"""Frames on a flank get this share of their score, since such a shot counts only if its first step jumps the core.
Among many basins they get the second, since every shot there has the cost of running into the basins."""
_SURPRISES = 0.1
"""Some shots end in another basin than they seemed bound for. This is their assumed share of the flux's variance."""
_MOST_AT_A_FRAME, _GATE_MEMORY = 1.5, 40
"""Among many basins, a frame gets at most so many shots, and the scores of each gate are averaged over so many
iterations. A *gate* is the part of the slab between two basins, which walkers may visit only now and then."""


def probe_numbers(frames: np.ndarray, doubt: np.ndarray, total: float) -> np.ndarray:
    score = (frames["label"] == OUTSIDE) * (1 + _RIDGE * 4 * doubt * (1 - doubt))
    return score * (total / max(score.sum(), 1.0))


def long_probe_numbers(frames: np.ndarray, outlook: Outlook, gauges: np.ndarray, walkers: int) -> np.ndarray:
    """The expected number of long probes from each frame, in proportion to the weight whose last basin is in doubt.

    That weight is large where a well lies between the basins, and a committor from short probes may be far off
    there. It is measured against that of the rarer basin. This updates `gauges`.
    """
    weight, outside = (
        np.exp(frames["log_weight"].astype(float)) * (frames["zone"] != 0),
        frames["label"] == OUTSIDE,
    )
    side, doubt = np.where(outside, outlook.side, frames["label"] - IN_A), outlook.doubt * outside
    shares = np.concatenate([weight * (1 - doubt), weight * doubt])
    toward = gauges["toward"]
    toward += (np.bincount(np.concatenate([side, outlook.other]), shares, len(toward)) - toward) / 10
    rarer = np.minimum(toward[side], toward[outlook.other]).clip(np.finfo(float).tiny)
    score = weight * doubt * (doubt > _LEAST_DOUBT) / rarer
    if not score.any():
        return score
    share = min(_LONG_GAIN * score.sum(), _MOST_LONG)
    return (
        score
        / score.sum()
        * min(share * len(frames) * gauges["started"][2] / gauges["frames_run"][2], walkers)
    )


def shot_numbers(frames: np.ndarray, outlook: Outlook, gauges: np.ndarray, wanted: float) -> np.ndarray:
    """The expected number of shots from each frame, which grows with its weight × `Outlook.value`.

    No frame gets more than one on top of the barrier does, or a corner of the slab that reaches into a well would
    take all shots. Every gate gets an equal share of the `wanted` shots, however rare its flux. This updates `gauges`.
    """
    spread = np.minimum(np.exp(frames["log_weight"].astype(float)) * outlook.value, gauges["score_cap"])
    zone, usual = zone_depth(frames["zone"]), gauges["slab_score"]
    score = (
        (zone == CORE) + (_ON_FLANK_OF_MANY if len(usual) > 1 else _ON_FLANK) * (zone == FLANK)
    ) * spread**_TEMPER
    if not score.any():
        return score
    # A steady rate for each unit of score, because the number of walkers in the slab comes and goes.
    low, high = np.sort([outlook.side, outlook.other], axis=0)
    gate = (high * (high - 1) // 2 + low).clip(0, len(usual) - 1)
    now = np.bincount(gate, score, len(usual))
    if len(usual) == 1:
        usual += (now - usual) * (0.2 if usual.any() else 1)
        return score * wanted / max(usual[0], now[0] / 3)
    usual += (now - usual) / np.where(usual > 0, _GATE_MEMORY, 2)
    rate = wanted / np.count_nonzero(usual) / np.maximum(usual, now / 8).clip(np.finfo(np.float32).tiny)
    return np.minimum(score * rate[gate], _MOST_AT_A_FRAME)


def affordable_shots(frames: float, chance: float, gauges: np.ndarray, walkers: int) -> float:
    """How many shots take so many `frames`, if each runs into the basins with this `chance`."""
    early, whole, _ = gauges["frames_run"] / gauges["started"]
    return min(frames / (early + chance * (whole - early)), MOST_SHOTS * walkers)


def completion_chance(gauges: np.ndarray) -> float:
    """The share of shots to run into the basins, which gives the flux its least variance for the cost."""
    early, whole, _ = gauges["frames_run"] / gauges["started"]
    return float(np.clip(np.sqrt(_SURPRISES * early / max(whole - early, 1e-9)), 0.03, 1))


def launch(
    frames: np.ndarray,
    numbers: np.ndarray,
    boost: np.ndarray,
    chance: float,
    dtype: np.dtype,
    rng: np.random.Generator,
) -> np.ndarray:
    """Records for new probes, long probes and shots, from the expected `numbers` of each at each of `frames`.

    A shot's two legs are neighbours. `origin` is a row of `frames`, and `chance` is that of `completion_chance`.

    Only a frame that was kept whole can be started from. Its `boost` is 1 ÷ the chance of that, and any other's is 0.
    So the expected numbers, and the weights that follow from them, are the same as if all frames were whole.
    """
    short, long, shot = (systematic(each * boost, rng.random()) for each in numbers)
    origin, counts = np.concatenate([short, long, np.repeat(shot, 2)]), [len(short), len(long), 2 * len(shot)]
    records, weight = np.zeros(len(origin), dtype), np.exp(frames["log_weight"][origin].astype(float))
    records["origin"], records["start_zone"] = origin, frames["zone"][origin]
    records["weight"] = weight / (numbers.sum(axis=0) + numbers[2])[origin]
    records["shot_weight"] = weight / numbers[np.repeat([0, 1, 2], counts), origin]
    records["kind"] = np.append(
        np.repeat([PROBE, LONG_PROBE], counts[:2]), np.tile([FORWARD, BACKWARD], len(shot))
    )
    completion = np.repeat(np.where(rng.random(len(shot)) < chance, chance, 0), 2)
    records["completion"] = np.append(np.repeat([0, 1], counts[:2]), completion)
    return records
