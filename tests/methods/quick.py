"""For programs that run for microseconds, where optimising the machine code is wasted time."""

import equinox as eqx
import jax

import jaxkf as kf

_OPTIONS = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
QUICKLY = {"compiler_options": _OPTIONS}


@eqx.filter_jit(**QUICKLY)
def filtered(model, ys, method, key=None, inputs=None):
    return kf.filter(model, ys, method, key=key, inputs=inputs)


@eqx.filter_jit(**QUICKLY)
def smoothed(model, ys, method, key=None, inputs=None):
    return kf.smooth(model, ys, method, key=key, inputs=inputs)
