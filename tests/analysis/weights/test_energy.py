"""The slow energy at low friction, on logs of Langevin dynamics that a plain NumPy loop writes."""

from dataclasses import replace

import numpy as np
import pytest

from neus_jax.analysis.frames import Frames
from neus_jax.analysis.weights.energy import slow_energies
from neus_jax.analysis.weights.intervals import standard_error
from neus_jax.analysis.weights.weighting import weigh
from neus_jax.regions.axis import Axis
from neus_jax.storage.info import RunInfo, write_info
from neus_jax.storage.log import SegmentLog, frame_dtype, log_files, segment_dtype
from neus_jax.storage.log_files import LogWriter

STEP, MOST_FRAMES = 0.05, 10
X, Y, ANGLE = Axis("x"), Axis("y"), Axis("x", 2 * np.pi)


def stiffening(r):
    return 4 * r[0] ** 2 + 3 * r[0] ** 4 + r[0] ** 3


def round_the_seam(r):
    return 3 * np.cos(r[0]) + np.sin(2 * r[0])


def coupled(r):
    return 5 * r[0] ** 2 + 5 * r[1] ** 2 + 6 * r[0] * r[1] + r[0] ** 4


def langevin_log(folder, potential, axes, friction, walkers, iterations, frames=lambda *_: 8):
    """A guided log of walkers that start in equilibrium at kT = 1, and the true energy at the end of each segment.

    `frames` gives the segments' lengths, from the iteration and the walkers' energies.
    """
    random, count, damping = np.random.default_rng(0), len(axes), np.exp(-friction * STEP)
    tried = random.uniform(-np.pi, np.pi, (count, 100 * walkers))
    chance = np.exp(-potential(tried))
    r, v = (
        random.choice(tried, walkers, p=chance / chance.sum(), axis=1),
        random.normal(size=(count, walkers)),
    )

    def force(r):
        return -np.array([potential(r + 1e-9j * unit[:, None]).imag for unit in np.eye(count)]) / 1e-9

    def recorded(r):
        return np.stack([axis.wrap(each) for axis, each in zip(axes, r, strict=True)], axis=-1)

    info, energies = RunInfo(axes, ("x",), STEP, 1, "reduced", 1, weights="guided"), []
    write_info(folder, info)
    with LogWriter(log_files(folder, info, 0)) as writer:
        for iteration in range(iterations):
            segments, path = np.zeros(walkers, segment_dtype(count)), []
            segments["parent"] = (iteration - 1) * walkers + np.arange(walkers) if iteration else -1
            segments["weight"], segments["iteration"], segments["last_basin"] = 1, iteration, 1
            segments["length"] = frames(iteration, potential(r) + (v**2).sum(axis=0) / 2)
            segments["start"], runs = recorded(r), np.arange(MOST_FRAMES)[:, None] < segments["length"]
            for running in runs:
                kicked = v + STEP / 2 * force(r)
                heated = damping * kicked + np.sqrt(1 - damping**2) * random.normal(size=v.shape)
                r = np.where(running, r + STEP / 2 * (kicked + heated), r)
                v = np.where(running, heated + STEP / 2 * force(r), v)
                path.append(recorded(r))
            logged = np.zeros(runs.sum(), frame_dtype(count))
            logged["cvs"] = np.stack(path, axis=1)[runs.T]
            writer.append(segments, logged)
            energies.append(potential(r) + (v**2).sum(axis=0) / 2)
    return SegmentLog(folder), np.concatenate(energies)


@pytest.mark.parametrize(
    ("potential", "axes"), [(stiffening, (X,)), (round_the_seam, (ANGLE,)), (coupled, (X, Y))]
)
def test_the_energy_is_found_from_the_cvs_alone(potential, axes, tmp_path):
    """The masses rest on some 400 independent energies, so they are good to 5%."""
    log, true = langevin_log(tmp_path, potential, axes, 0.05, 400, 16)
    found = slow_energies(log, np.arange(16))
    assert np.corrcoef(true, found)[0, 1] > 0.98
    assert np.polyfit(true, found, 1)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("friction", "walkers"), [(3.0, 400), (40.0, 400), (0.05, 20)])
def test_none_is_found_at_high_friction_or_in_few_segments(friction, walkers, tmp_path):
    log, _ = langevin_log(tmp_path, stiffening, (X,), friction, walkers, 16)
    assert slow_energies(log, np.arange(16)) is None


def test_the_weights_are_boltzmanns_although_hot_walkers_come_to_make_more_frames_than_cold(tmp_path):
    """Hot walkers lag at first and so pile up, as they do under an early guide. Then they are overcounted."""

    def frames(iteration, energy):
        return np.where((energy > 1.5) == (iteration < 100), 3, MOST_FRAMES)

    def on_the_wall(log):
        block = Frames(log.read(100, 160), log.info)
        weights = weigh(log, burn_in=100).replicated(block.segments)
        shares = (stiffening(block.cvs.T) > 1.5) @ weights[block.segment] * STEP
        return shares[0], standard_error(shares)

    log, _ = langevin_log(tmp_path, stiffening, (X,), 0.05, 3000, 160, frames)
    energy = stiffening(np.linspace(-3, 3, 6001)[None])
    exact, (share, error) = np.average(energy > 1.5, weights=np.exp(-energy)), on_the_wall(log)
    assert abs(share - exact) < 3.5 * error < 0.3 * exact
    log.info = replace(log.info, format=3)
    assert on_the_wall(log)[0] > exact + 7 * error
