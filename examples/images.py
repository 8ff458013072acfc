# %% [markdown]
# # A filter that learns from images
#
# A camera watches a disc on a spring. The images are noisy, and for several frames at a time
# something hides the disc. A network can find the disc in one image, but it knows nothing of
# motion. A Kalman filter knows the motion, but cannot read an image. This tutorial joins the two,
# and trains the network through the filter.
#
# ## The data
#
# The state is the disc's position and velocity in a plane. Simulate it from a model, and draw an
# image of 16 × 16 pixels for each step.

# %% figure="Eight frames of one sequence; in some the disc is hidden"
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxkf as kf

swing = np.kron([[0.98, 0.2], [-0.2, 0.94]], np.eye(2))
motion = kf.LinearModel(
    F=swing, Q=np.diag([0, 0, 0.01, 0.01]), H=np.eye(2, 4), R=1.0, m0=np.zeros(4), P0=0.1
)


def film(runs, seed):
    rng, grid = np.random.default_rng(seed), np.linspace(-1.5, 1.5, 16)
    states = np.asarray(kf.simulate(motion, steps=40, runs=runs, key=jax.random.key(seed)).states)
    across, down = (np.exp(-(((grid - states[..., [k]]) / 0.3) ** 2) / 2) for k in (0, 1))
    is_visible = np.repeat(rng.random((runs, 10, 1, 1)) > 0.3, 4, axis=1)
    images = is_visible * down[..., :, None] * across[..., None, :]
    return (images + 0.2 * rng.normal(size=images.shape)).astype("float32"), states, is_visible


images, states, _ = film(1000, 0)
figure, axes = plt.subplots(1, 8, figsize=(8, 1.2), layout="constrained")
for axis, image in zip(axes, images[0, ::5], strict=True):
    axis.imshow(image, vmin=0, vmax=1, cmap="gray")
    axis.set_axis_off()
plt.show()

# %% [markdown]
# ## The encoder
#
# A model's `encoder` turns one raw row of `ys` into an observation. If it returns a pair, the
# second part is that observation's noise, so the network can say how sure it is. It runs over all
# the images at once, before the filter's loop.

# %%


class Encoder(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, image):
        outputs = self.network(image.reshape(256))
        return outputs[:2], 1e-4 + jnp.exp(outputs[2] - 2)


network = eqx.nn.MLP(256, 3, 64, depth=2, key=jax.random.key(1))
start = motion.replace(R=None, encoder=Encoder(kf.learn.free(network, scale=0.03)))

# %% [markdown]
# ## Train
#
# The loss is the squared error of the filter's estimate, so it needs the true `states`. Nobody
# tells the network which images are empty, or what noise to report. The likelihood could not train
# it: an encoder that gave the same observation for every image would be predicted perfectly, and
# `fit` refuses that.

# %%
fitted = kf.fit(start, images, states=states, batch_size=32, validation=0.1, statistics=False)

# %% [markdown]
# ## What it learned
#
# On new films, compare the filter with its own encoder alone, and look at the noise that it
# reports.

# %% figure="The filter's estimate of one coordinate, and the encoder's readings with their noise"
images, states, is_visible = film(100, 1)
is_visible = is_visible[..., 0, 0]
result = kf.filter(fitted.model, images)
readings, variances = jax.vmap(jax.vmap(kf.learn.values(fitted.model).encoder))(images)


def rms(positions):
    return np.sqrt(np.mean((positions - states[..., :2]) ** 2))


seen, hidden = (np.median(np.sqrt(variances)[flags]) for flags in (is_visible, ~is_visible))
print(
    f"RMS error: the encoder alone {rms(readings):.3f}, the filter {rms(result.mean[..., :2]):.3f}"
)
print(f"Reported deviation: {seen:.2f} where the disc is visible, {hidden:.2f} where it is hidden")
assert rms(result.mean[..., :2]) < 0.7 * rms(readings) and hidden > 5 * seen

figure, axis = plt.subplots(figsize=(6.5, 3.2), layout="constrained")
axis.errorbar(
    range(40), readings[0, :, 0], np.sqrt(variances[0]), fmt=".", c="0.6", label="encoder"
)
axis.plot(states[0, :, 0], "k--", label="truth")
axis.plot(result.mean[0, :, 0], label="filter")
axis.set(xlabel="frame", ylabel="position", ylim=(-1.5, 1.5))
axis.legend(ncols=3)
plt.show()

# %% [markdown]
# The network has learned to give empty images a large noise, so that the filter coasts through
# them. The same model runs live, one image at a time:

# %%
tracker = kf.Tracker(fitted.model)
for image in images[0]:
    tracker = tracker.step(image)
assert np.allclose(tracker.mean, result.mean[0, -1], atol=1e-4)

# %% [markdown]
# ## Where next
#
# [Learned filters](../docs/guides/learned-filters.md#an-encoder-for-raw-data) has the rules for
# encoders, and [Saving](../docs/guides/saving.md) shows how to keep a model that holds your own
# network.
