"""Where an unstable interface of JAX is untested, missing or turned off, plain JAX stands in."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jlqgp._backend.kernels import ENABLED
from jlqgp._backend.outer_jit import accepted
from tests.support import ROOT

# A future JAX is played in a process of its own, by changing what the gate sees of this one.
FUTURES = {
    "turned off": "import os; os.environ['JLQGP_NO_KERNELS'] = '1'",
    "a later version": "jax.__version_info__ = (0, 99, 0)",
    "a missing module": "sys.modules['jax.experimental.xla_metadata'] = None",
    "a missing name": "del jax.extend.core.get_opaque_trace_state",
}
SCRIPT = """
import json, sys
import diffrax, jax, jax.extend.core, numpy
{future}
import jlqgp

def S(q):
    problem = jlqgp.Problem(jlqgp.Dynamics(0.0, 1.0), jlqgp.Cost(Q2=q, R2=1.0), 1.5)
    return jlqgp.solve(problem, ts=[0.0], throw=False).S(0.0)[0, 0]

lowered = jax.jit(S).lower(4.0)
print(json.dumps({{
    "S": float(lowered.compile()(4.0)),
    "kernel": "xla_cpu" in lowered.as_text(),
    "primitives": "jlqgp._backend.kernels.primitives" in sys.modules,
    "squares": jlqgp.map_batch(lambda x: x * x, numpy.arange(3.0), chunk=2).tolist(),
}}))
"""


def run_in(future):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT.format(future=FUTURES[future])],
        cwd=ROOT,
        env=os.environ | {"JAX_ENABLE_X64": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert_allclose(result["S"], 2 * np.tanh(3), rtol=1e-7)
    assert result["squares"] == [0, 1, 4]
    return result, done.stderr


@pytest.mark.parametrize(
    "future", ["a later version", pytest.param("turned off", marks=pytest.mark.slow)]
)
def test_behind_a_closed_gate_no_primitive_is_imported(future):
    result, errors = run_in(future)
    assert (result["kernel"], result["primitives"]) == (False, False)
    assert "kernels" not in errors


@pytest.mark.skipif(not ENABLED, reason="the gate is closed already")
def test_a_failed_import_of_the_kernels_is_told_and_survived():
    result, errors = run_in("a missing module")
    assert (result["kernel"], result["primitives"]) == (False, False)
    assert "cannot use its CPU kernels" in errors


@pytest.mark.slow
def test_batches_run_though_jax_no_longer_tells_whether_it_is_tracing():
    run_in("a missing name")


def test_a_compiler_option_that_xla_does_not_know_is_left_out():
    assert accepted(("xla_cpu_no_such_option", True)) is None
    assert accepted(("xla_embed_ir_in_executable", True)) == {"xla_embed_ir_in_executable": True}
