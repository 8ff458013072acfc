"""experiments/imu_attitude.py, on made-up trials whose faults are known."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxkf as kf
from experiments import imu_attitude
from experiments.imu import export, recordings, training
from experiments.imu.calibration import calibrate, evidence
from tests.firmware import compiled

TRIALS = [recordings.simulated(seed) for seed in range(3)]
UNSEEN = recordings.simulated(3)


@pytest.fixture(autouse=True)
def _as_in_a_script():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(scope="module")
def course():
    return training.Course(TRIALS, list(map(evidence, TRIALS)), training.scored_blocks(TRIALS))


def write(folder, trials, **changes):
    folder.mkdir()
    for trial in trials:
        arrays = dict(zip(recordings.SENSORS, np.float32(trial.sensors), strict=True))
        if trial.truth is not None:
            arrays |= {"opt_quat": trial.truth, "movement": trial.counts}
        np.savez(folder / f"{trial.name}.npz", sampling_rate=trial.rate, **arrays | changes)
    return str(folder)


@pytest.mark.core
def test_the_score_is_the_rms_angle_where_it_counts():
    angles = np.where(UNSEEN.counts, np.resize([3, 4], len(UNSEEN.counts)), 90)
    turns = Rotation.from_rotvec(np.outer(angles, [0.6, 0, 0.8]), degrees=True)
    estimates = -(UNSEEN.true_rotations() * turns).as_quat(scalar_first=True)
    assert recordings.score(UNSEEN, estimates) == pytest.approx(12.5**0.5, rel=1e-3)


def test_the_calibration_finds_delays_and_gains():
    gain, found = np.array([1.01] * 3 + [1] * 6), []
    for trial in TRIALS:
        found.append(evidence(trial._replace(samples=trial.samples * gain)))
    known = calibrate(found)
    assert known.gyroscope_delay == pytest.approx(0.004, abs=3e-4)
    assert known.magnetometer_delay == pytest.approx(0.015, abs=1e-3)
    assert known.accelerometer_delay == pytest.approx(0, abs=1e-3)
    np.testing.assert_allclose(known.gyroscope * 1.01, np.eye(3), atol=2e-3)


def test_apply_writes_online_orientations(tmp_path):
    """A trial cut off anywhere, even within its first block, gets the same rows up to there."""
    whole = UNSEEN._replace(truth=None)
    cuts = [whole._replace(name=f"first_{n}", samples=whole.samples[:n]) for n in (9, 2974, 2975)]
    folders = write(tmp_path / "known", TRIALS), write(tmp_path / "other", [whole, *cuts])
    out = tmp_path / "new" / "out"
    imu_attitude.main([folders[0], "--apply", folders[1], "--out", str(out), "--iterations", "0"])
    found = np.load(out / f"{whole.name}.npy")
    assert found.shape == (len(whole.samples), 4) and recordings.score(UNSEEN, found) < 0.6
    np.testing.assert_allclose(np.linalg.norm(found, axis=1), 1, atol=1e-9)
    for cut in cuts:
        np.testing.assert_allclose(np.load(out / f"{cut.name}.npy"), found[: len(cut.samples)])


def test_a_magnet_that_is_put_on_the_sensor_is_found(course):
    samples = UNSEEN.samples.copy()
    samples[1200:, 6:] += [20, -10, 5]
    assert recordings.score(UNSEEN, course.untrained()(UNSEEN._replace(samples=samples))) < 1


def test_the_loss_in_training_is_the_score_of_the_output(course):
    estimator, (blocks, states) = course.untrained(), training.example(course.calibration, UNSEEN)
    model = estimator.model(UNSEEN.rate)
    result = kf.filter(model, training.observations(blocks, float(model.dt)), inputs=blocks)
    loss = training.loss(jax.tree.map(lambda rows: rows[None], result), states[None])
    assert np.expm1(loss) == pytest.approx(recordings.score(UNSEEN, estimator(UNSEEN)), rel=0.1)


@compiled.needs_compiler
def test_c_in_float_gives_the_same_orientations(course, tmp_path):
    export.write(course.untrained(), UNSEEN.rate, tmp_path)
    found = export.build(tmp_path, "-O0").run(UNSEEN).orientations
    np.testing.assert_allclose(found, course.untrained()(UNSEEN), atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"imu_mag": np.zeros((5, 3))}, "imu_mag has shape (5, 3)"),
        ({"imu_acc": np.full((3000, 3), np.nan)}, "imu_acc has a value that is not finite"),
        ({"movement": np.zeros(3000, bool)}, "no sample with both movement and"),
    ],
)
def test_a_bad_file_is_named(changes, message, tmp_path, capsys):
    with pytest.raises(SystemExit):
        imu_attitude.main([write(tmp_path / "bad", TRIALS, **changes), "--iterations", "0"])
    assert message in capsys.readouterr().err


def test_it_runs_as_a_script_from_any_folder(tmp_path):
    command = [sys.executable, Path(imu_attitude.__file__), ".", "--apply", ".", "--out", "."]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2 and "there is no .npz file in ." in done.stderr
