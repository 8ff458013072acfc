# %% [markdown]
# # A network trained through a filter
#
# A motor pushes a cart on a spring. You know the mass and the spring, but not the friction, which
# is some function of the speed. A neural network could learn that function from examples of speed
# and friction. Yet you have neither: the only sensor reads the position, with noise.
#
# A filter closes the gap. With the network inside its model, it turns the network's weights into
# predictions of the position. The filter is differentiable, so the errors of those predictions can
# train the weights.
#
# ## The model
#
# Keep the physics that you know, and leave to the network only what you do not. A model's `f` may
# be any [Equinox](https://docs.kidger.site/equinox/) module, which is a class whose fields JAX can
# differentiate. This one has the friction as a field. `step.u` is the motor's force at that step.

# %%
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxkf as kf

jax.config.update("jax_enable_x64", True)


class Cart(eqx.Module):
    friction: Callable

    def __call__(self, x, step):
        position, speed = x
        speed = speed + step.dt * (step.u - position - self.friction(speed))
        return jnp.array([position + step.dt * speed, speed])


def true_friction(speed):
    return 0.5 * jnp.tanh(4 * speed) + 0.1 * speed**3


truth = kf.Model(
    f=Cart(true_friction),
    Q=np.diag([0.0, 1e-3]),
    h=lambda x, step: x[0],
    R=0.05**2,
    m0=[0.0, 0.0],
    P0=0.1,
    dt=0.1,
)


def experiment(seed):
    force = np.repeat(np.random.default_rng(seed).normal(size=200), 20)  # a new push every 2 s
    return force, kf.simulate(truth, steps=4000, inputs=force, key=jax.random.key(seed))


force, data = experiment(0)

# %% [markdown]
# ## Train
#
# `kf.learn.free` marks every weight of a module as learnable. `fit` maximises the likelihood of the
# measured positions, and never sees the true states.
#
# A network can also learn the noise of its recording. So a second experiment serves as
# `validation`: it is not trained on, and training stops once the loss on it no longer falls.

# %% figure="The training and validation loss by iteration"
network = eqx.nn.MLP("scalar", "scalar", 8, depth=1, activation=jnp.tanh, key=jax.random.key(1))
start = truth.replace(f=Cart(kf.learn.free(network)))
other_force, other = experiment(2)
validation = dict(ys=other.observations, inputs=other_force)
fitted = kf.fit(start, data.observations, inputs=force, validation=validation, statistics=False)
kf.plot.history(fitted)
plt.show()

# %% [markdown]
# ## What it learned
#
# `kf.learn.values` takes the marks off, and leaves an ordinary network. The histogram shows at
# which speeds the cart has moved. Outside them, the network has had nothing to learn from.

# %% figure="The learned friction against the true one, over the speeds that occurred"
learned = kf.learn.values(fitted.model).f.friction
speeds = np.linspace(-3, 3, 200)
figure, (top, bottom) = plt.subplots(
    2, figsize=(6.5, 4.4), sharex=True, height_ratios=(4, 1), layout="constrained"
)
top.plot(speeds, true_friction(speeds), "k--", label="truth")
top.plot(speeds, jax.vmap(learned)(speeds), label="learned")
top.set_ylabel("friction")
top.legend()
bottom.hist(np.asarray(data.states[:, 1]), bins=60, log=True, color="0.6")
bottom.set(xlabel="speed", ylabel="steps")
plt.show()

# %% [markdown]
# ## Is the filter better?
#
# Test on a new experiment. A fair rival is the model that you would have tried first: friction in
# proportion to the speed, with the factor learned, and with Q learned too so as to cover what that
# leaves out.

# %%
line = eqx.nn.Linear("scalar", "scalar", use_bias=False, key=jax.random.key(2))
simple = truth.replace(f=Cart(kf.learn.free(line)), Q=kf.learn.diagonal([0.0, 1e-2]))
rival = kf.fit(simple, data.observations, inputs=force, statistics=False)

force, test = experiment(1)
errors = {}
for name, model in {"linear": rival.model, "network": fitted.model, "true": truth}.items():
    speed = kf.filter(model, test.observations, inputs=force).mean[:, 1]
    errors[name] = np.sqrt(np.mean((speed - test.states[:, 1]) ** 2))
    print(f"{name:8} RMS error of the speed {errors[name]:.4f}")
assert errors["network"] < min(errors["linear"], 1.05 * errors["true"])

# %% [markdown]
# The network's filter is about as good as the one that knows the friction. It is still an extended
# Kalman filter, so it has a covariance, and can smooth and forecast.
#
# ## Where next
#
# - [Learned filters](../docs/guides/learned-filters.md) has ready-made corrections that choose
#   their own units, and a network that gives the gain itself.
# - [Optimisers and long runs](../docs/guides/optimisers.md) covers minibatches and checkpoints.
