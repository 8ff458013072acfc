"""The attitude and inertial models, against motions that are known in closed form."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxkf as kf
from jaxkf.problems import attitude, inertial, level_and_north
from tests.firmware import compiled
from tests.oracles import finite_differences

G, FIELD, UP = 9.80665, np.array([1.0, 18, -44]), np.array([0, 0, 1.0])
START = Rotation.from_rotvec([0.4, -0.7, 2.0])
STEPS, DT = 200, 0.02


def wxyz(rotation):
    return rotation.as_quat(scalar_first=True)


def rotation_of(q):
    return Rotation.from_quat(np.array(q), scalar_first=True)


def wobble(t):
    return Rotation.from_euler("ZYX", np.stack([t, 0.5 * np.sin(2 * t), np.sin(t)], -1)) * START


def flight(t, latitude=None):
    """A wobbling body on a helix: its position, velocity and orientation, and mean readings."""
    earth, dt = np.zeros(3), t[1] - t[0]
    if latitude is not None:
        earth = 7.292115e-5 * np.array([0, *np.sin(np.radians([90 - latitude, latitude]))])

    def path(t, order):
        phase = t + order * np.pi / 2
        return 20 * np.stack([np.cos(phase), np.sin(phase), (t, t**0, 0 * t)[order]], -1)

    def among_stars(t):
        return Rotation.from_rotvec(np.outer(t, earth)) * wobble(t)

    rates = (among_stars(t - dt).inv() * among_stars(t)).as_rotvec() / dt
    force = path(t - dt / 2, 2) + 2 * np.cross(earth, path(t - dt / 2, 1)) + G * UP
    readings = np.hstack([rates, wobble(t - dt / 2).inv().apply(force)])
    return path(t, 0), path(t, 1), wobble(t), readings


TIMES = DT * np.arange(STEPS)
POSITIONS, VELOCITIES, TURNS, READINGS = flight(TIMES)
FIRST = dict(position=POSITIONS[0], velocity=VELOCITIES[0], orientation=wxyz(START))
DIRECTIONS = np.hstack([TURNS.inv().apply(G * UP), TURNS.inv().apply(FIELD)])


def test_level_and_north_finds_any_orientation():
    turns = Rotation.concatenate(
        [
            Rotation.random(50, np.random.default_rng(0)),
            Rotation.from_rotvec([[0, 0, 0], [0, np.pi - 1e-7, 0]]),
        ]
    )
    up = turns.inv().apply(3 * UP)
    found = rotation_of(level_and_north(up, turns.inv().apply([0, 18, -44])))
    np.testing.assert_allclose((found.inv() * turns).magnitude(), 0, atol=1e-12)
    up[0] = -UP
    level = rotation_of(level_and_north(up))
    np.testing.assert_allclose(level.apply(up)[:, :2], 0, atol=1e-12)
    np.testing.assert_allclose(level.magnitude(), np.arctan2(np.hypot(*up.T[:2]), up[:, 2]))


def test_attitude_finds_the_orientation_and_the_bias():
    bias, wrong = np.array([0.01, -0.02, 0.005]), START * Rotation.from_rotvec([0.1, 0.1, -0.1])
    noise = dict(accelerometer_std=0.02, magnetometer_std=0.1)
    model = attitude(dt=DT, orientation=wxyz(wrong), magnetic_field=FIELD, **noise)
    result = kf.filter(model, DIRECTIONS, inputs=READINGS[:, :3] + bias)
    assert (rotation_of(result.mean[-1, :4]).inv() * TURNS[-1]).magnitude() < 1e-3
    last = dict(zip(model.state_names, result.mean[-1], strict=True))
    found = [last[f"gyroscope_bias_{axis}"] for axis in "xyz"]
    np.testing.assert_allclose(found, bias, atol=1e-3)


@pytest.mark.core
def test_without_a_magnetometer_the_headings_variance_grows_as_stated_at_any_spacing():
    model = attitude(
        dt=DT,
        orientation=wxyz(START),
        gyroscope_density=0.03,
        gyroscope_bias_walk=0.0,
        initial_orientation_std=[0.01, 0.02, 0.3],
        initial_gyroscope_bias_std=0.0,
    )
    times, up = np.cumsum([0, 0.5, 0, 0.01, 2, 0.3]), START.inv().apply(UP)
    result = kf.filter(model, np.tile(G * up, (6, 1)), inputs=np.zeros((6, 3)), times=times)
    np.testing.assert_allclose(up @ result.cov[:, :3, :3] @ up, 0.3**2 + 0.03**2 * times)


@pytest.mark.parametrize("latitude", [None, 52.0])
@pytest.mark.core("None")
def test_dead_reckoning_is_of_second_order(latitude):
    model = inertial(dt=DT, latitude=latitude, **FIRST)
    move, misses = jax.jit(lambda x, step: model.move(x, step)), []
    for count in (200, 400):
        times = np.linspace(0, 1, count + 1)
        positions, velocities, turns, readings = flight(times, latitude)
        x = model.m0
        for row in readings[1:]:
            x = move(x, kf.Step(0, 0.0, times[1], row, model.params))
        assert (rotation_of(x[6:10]).inv() * turns[-1]).magnitude() < 1e-9
        misses.append(np.linalg.norm(x[:6] - np.append(positions[-1], velocities[-1])))
    assert misses[0] < 1e-3 and misses[0] / misses[1] == pytest.approx(4, rel=0.05)


@pytest.mark.core
def test_the_antenna_moves_with_the_body():
    arm, t = np.array([0.5, -1, 2]), np.array([1 - 1e-7, 1])
    positions, velocities, turns, readings = flight(t, -30.0)
    model = inertial(dt=DT, antenna=arm, velocity_std=0.1, latitude=-30.0)
    x = np.concatenate([positions[1], velocities[1], wxyz(turns[1]), np.full(6, 0.1)])
    seen = model.observe(x, kf.Step(0, 0.0, DT, readings[1] + 0.1, model.params))
    antenna = positions + turns.apply(arm)
    np.testing.assert_allclose(seen, [*antenna[1], *np.diff(antenna, axis=0)[0] / 1e-7], atol=1e-5)


def test_inertial_is_calibrated_in_float32(float32):
    model = inertial(dt=DT, position_std=0.5, initial_orientation_std=0.02, **FIRST)
    runs = kf.simulate(model, steps=STEPS, runs=96, key=jax.random.key(0), inputs=READINGS)
    fixes = np.array(runs.observations)
    fixes[:, np.arange(STEPS) % 10 > 0] = np.nan
    result = kf.filter(model, fixes, inputs=READINGS)
    error = np.asarray(model.state_difference(runs.states[:, -1], result.mean[:, -1]))
    nees = np.sum(error * np.linalg.solve(result.cov[:, -1], error[..., None])[..., 0], -1)
    assert nees.mean() == pytest.approx(15, abs=4 * np.sqrt(30 / 96))
    assert len(model.state_names) == 16 and model.state_names[6] == "qw"


def test_the_noise_is_learned():
    true = dict(gyroscope_density=0.02, accelerometer_std=0.1, magnetometer_std=1.5)
    common = dict(
        dt=DT, orientation=wxyz(START), magnetic_field=FIELD, initial_orientation_std=0.05
    )
    given = dict(inputs=READINGS[:, :3])
    runs = kf.simulate(
        attitude(**common, **true), steps=STEPS, runs=8, key=jax.random.key(0), **given
    )
    marked = attitude(**common, **{k: kf.learn.positive(3 * v) for k, v in true.items()})
    fitted = kf.fit(marked, runs.observations, statistics=False, **given)
    for name, value in true.items():
        assert float(fitted.model.params[name]) == pytest.approx(value, rel=0.15)


@compiled.needs_compiler
@pytest.mark.parametrize("kind", ["attitude", "inertial"])
def test_a_saved_model_exports_to_c(kind, tmp_path):
    if kind == "attitude":
        model = attitude(dt=DT, orientation=wxyz(START), magnetic_field=FIELD)
        ys, inputs = DIRECTIONS + 0.1, READINGS[:, :3]
    else:
        model = inertial(dt=DT, antenna=[0.1, 0, 1], **FIRST)
        ys, inputs = np.where(np.arange(STEPS)[:, None] % 5, np.nan, POSITIONS), READINGS
    kf.save(tmp_path / "model.npz", model)
    loaded = kf.load(tmp_path / "model.npz")
    assert loaded.state_names == model.state_names
    kf.export_c(loaded, kf.EKF(), tmp_path, u=inputs[0])
    found = compiled.run(tmp_path, np.hstack([ys, inputs]), arguments=f"row + {ys.shape[1]}")
    compiled.assert_matches(found, kf.filter(model, ys, inputs=inputs), 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: attitude(dt=DT, magnetometer_std=1.0), "needs a `magnetic_field`"),
        (lambda: attitude(dt=DT, accelerometer_std=-1.0), "`accelerometer_std` must not be neg"),
        (lambda: attitude(dt=DT, gyroscope_density=[1.0, 2]), "one for each of the three axes"),
        (lambda: attitude(dt=DT, orientation=[1.0, 1, 0, 0]), "orientation.* must be a unit"),
        (lambda: inertial(dt=DT, position=kf.learn.free(UP)), "`position` cannot be marked"),
        (lambda: inertial(dt=DT, latitude=120), "between -90 and 90"),
        (lambda: kf.filter(attitude(dt=DT), DIRECTIONS[:, :3]), "needs `inputs`"),
        (lambda: kf.filter(inertial(dt=DT), POSITIONS, inputs=POSITIONS), "with 6 columns"),
        (lambda: level_and_north([0, 0, 0]), "has no direction"),
        (lambda: level_and_north(UP, -3 * UP), "says nothing of north"),
    ],
)
@pytest.mark.core
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@compiled.needs_compiler
def test_inertial_refuses_a_tilted_start_that_it_was_not_given(float32, tmp_path):
    model, fixes = inertial(dt=DT), np.zeros((STEPS, 3))
    fixes[:20] = np.nan
    turns = Rotation.from_rotvec([[0.2, 0, 0], [0, 0.6, 0], [np.pi, 0, 0]])
    rows = np.hstack([np.zeros((3, 3)), turns.inv().apply(G * UP)])
    inputs = np.repeat(rows[:, None], STEPS, 1)
    result = kf.filter(model, np.stack([fixes] * 3), inputs=inputs, throw=False)
    assert result.status.tolist() == [0, kf.Status.NOT_LEVEL, kf.Status.NOT_LEVEL]
    with pytest.raises(kf.FilterError, match="give `orientation`"):
        kf.Tracker(model).step(None, u=rows[2])

    kf.save(tmp_path / "model.npz", model)
    kf.export_c(kf.load(tmp_path / "model.npz"), kf.EKF(), tmp_path, u=rows[0])
    # A step that fails leaves the state as it was, and only the first two are judged.
    table = np.hstack([np.zeros((4, 3)), rows[[2, 0, 0, 2]]])
    found = compiled.run(tmp_path, table, arguments="row + 3", real="float")
    assert found["status"].ravel().tolist() == [kf.Status.NOT_LEVEL, 0, 0, 0]


ANY = Rotation.concatenate(
    [
        Rotation.from_rotvec(np.pi * np.vstack([np.eye(3), np.zeros(3)])),
        Rotation.random(28, np.random.default_rng(0)),
    ]
)


def tumbling(has_field, first_rows=(0, 0), noise=1.0):
    """`TURNS` from each start in `ANY`, with each sensor's readings from its first row on."""
    turns = [start * START.inv() * TURNS for start in ANY]
    ys = np.array([np.hstack([r.inv().apply(G * UP), r.inv().apply(FIELD)]) for r in turns])
    ys += noise * np.repeat([1, 4.75], 3) * np.random.default_rng(0).normal(size=ys.shape)
    ys[:, : first_rows[0], :3] = ys[:, : first_rows[1], 3:] = np.nan
    return np.array([wxyz(r) for r in turns]), ys[..., : 3 + 3 * has_field]


def errors_of(result, truth):
    """In the sensor's axes, and as squared numbers of deviations."""
    found = rotation_of(result.mean[..., :4].reshape(-1, 4))
    errors = (found.inv() * rotation_of(truth.reshape(-1, 4))).as_rotvec()
    errors, cov = errors.reshape(*truth.shape[:-1], 3), np.asarray(result.cov[..., :3, :3], float)
    return errors, np.sum(errors * np.linalg.solve(cov, errors[..., None])[..., 0], -1)


@pytest.mark.parametrize(
    ("verb", "method"),
    [
        (kf.filter, kf.EKF()),
        (kf.smooth, kf.EKF()),
        (kf.smooth, kf.EKF(sqrt=True)),
        (kf.filter, kf.UKF()),
        (kf.filter, kf.Robust()),
    ],
    ids=["filter", "smooth", "sqrt", "UKF", "Robust"],
)
def test_attitude_finds_its_own_start(verb, method, float32):
    model = attitude(dt=DT, magnetic_field=FIELD)
    for first_rows in [(0, 0), (30, 30), (5, 40), (40, 5)]:
        for noise in (0.0, 1.0):
            truth, ys = tumbling(True, first_rows, noise)
            errors, squares = errors_of(verb(model, ys, method, inputs=READINGS[:, :3]), truth)
            assert np.degrees(np.linalg.norm(errors[:, -1], axis=-1)).max() < 0.5 + 6 * noise
            assert squares[:, -1].mean() < 5 and np.median(squares, 0).max() < 6


@pytest.mark.parametrize("sqrt", [False, True])
def test_draws_before_the_first_readings_scatter_about_the_truth(sqrt, float32):
    model, given = attitude(dt=DT, magnetic_field=FIELD), {"inputs": READINGS[:, :3]}
    for first_rows in [(30, 30), (5, 40), (40, 5)]:
        truth, ys = (rows[4:8] for rows in tumbling(True, first_rows, 0.0))
        key, method = jax.random.key(0), kf.EKF(sqrt=sqrt)
        draws = kf.sample_posterior(model, ys, method, draws=400, key=key, **given)
        covs = kf.smooth(model, ys, method, **given).cov[:, 0, :3, :3]
        for drawn, true, cov in zip(draws, truth, np.asarray(covs), strict=True):
            errors = (rotation_of(true[0]).inv() * rotation_of(drawn[:, 0, :4])).as_rotvec()
            white = np.linalg.solve(np.linalg.cholesky(cov), errors.T)
            np.testing.assert_allclose(white @ white.T / len(errors), np.eye(3), atol=0.3)


@pytest.mark.core
def test_with_no_magnetometer_it_finds_the_tilt(float32):
    model = attitude(dt=DT)
    for first_row, noise in [(0, 0.0), (30, 1.0)]:
        truth, ys = tumbling(False, (first_row, 0), noise)
        ys[:, first_row] = 0  # a sensor that is not ready
        result = kf.filter(model, ys, inputs=READINGS[:, :3])
        ups = [rotation_of(q[:, -1, :4]).inv().apply(UP) for q in (result.mean, truth)]
        assert np.degrees(np.linalg.norm(ups[0] - ups[1], axis=1)).max() < 0.1 + 2 * noise
        tilts = np.sqrt(np.linalg.eigvalsh(np.asarray(result.cov[:, -1, :3, :3]))[:, :2].sum(1))
        assert np.all(np.linalg.norm(ups[0] - ups[1], axis=1) < 3 * tilts)


@compiled.needs_compiler
def test_a_tracker_and_exported_c_start_upside_down(float32, tmp_path):
    model, (truth, ys) = attitude(dt=DT, magnetic_field=FIELD), tumbling(True, (3, 6), 0.0)
    kf.save(tmp_path / "model.npz", model.replace(dt=DT))
    kf.export_c(kf.load(tmp_path / "model.npz"), kf.EKF(), tmp_path, u=READINGS[0, :3])
    rows, tracker = np.hstack([ys[0], READINGS[:, :3]]), kf.Tracker(model)
    for row in rows:
        tracker = tracker.step(row[:6], u=row[6:])
    in_c = compiled.run(tmp_path, rows, arguments="row + 6", real="float")["mean"][-1]
    for mean in (tracker.mean, in_c):
        assert (rotation_of(mean[:4]).inv() * rotation_of(truth[0, -1])).magnitude() < 0.01


def test_the_gradient_passes_through_the_start():
    ys = tumbling(True, (2, 4))[1][0, :20]

    def likelihood(values):
        model = attitude(dt=DT, magnetic_field=values[:3], accelerometer_std=values[3])
        return kf.filter(model, ys, inputs=READINGS[:20, :3]).log_likelihood

    both, point = jax.jit(jax.value_and_grad(likelihood)), np.append(FIELD, 0.8)
    slopes = finite_differences(lambda values: both(values)[0], point)
    np.testing.assert_allclose(both(point)[1], slopes, rtol=1e-4)
