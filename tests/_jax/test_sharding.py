"""Rows shared among devices, on both backends. Devices are counted when JAX starts."""

import subprocess
import sys

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
from copulalik._jax import backends, sharding
from copulalik._jax.dense_rows import map_dense
from copulalik._jax.rows import map_rows

x = np.linspace(0, 1, 22, dtype=np.float32)

def total(p):
    def wave(row):
        return jnp.sin(sharding.local(p) * row)

    assert sharding.device_count() == 3
    chunked = map_rows(lambda row, _: wave(row), x, level=jnp.arange(22) % 2, chunk=4)
    return (chunked + map_dense(lambda row: wave(row[0]), [x], 10**5)).sum() / 2

for backend in (backends.active(), backends.STOCK):
    backends.active = lambda: backend
    with jax.set_mesh(jax.sharding.Mesh(np.array(jax.devices()), (sharding.AXIS,))):
        found = jax.jit(jax.value_and_grad(total))(2.0)
    np.testing.assert_allclose(found, [np.sin(2 * x).sum(), x @ np.cos(2 * x)], rtol=1e-5)
assert sharding.all_gather(np.arange(2)).tolist() == [[0, 1]]
"""


def test_three_devices_give_the_value_and_gradient_of_the_plain_sum():
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", SCRIPT]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
