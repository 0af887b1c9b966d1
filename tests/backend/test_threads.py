import threading
from concurrent.futures import CancelledError

import jax
import jax.numpy as jnp
import pytest

import jlqgp
from jlqgp._backend.threads import Workers, core_count


@pytest.mark.parametrize("double", [True, False])
def test_results_come_in_order_and_in_the_callers_precision(double):
    with jax.enable_x64(double):
        results = list(Workers().map(lambda n: (n, jnp.result_type(float)), range(5)))
    assert results == [(n, "float64" if double else "float32") for n in range(5)]


@pytest.mark.skipif(core_count() < 2, reason="needs two threads at once")
@pytest.mark.parametrize(
    ("failure", "seen"), [(ValueError, ValueError), (KeyboardInterrupt, CancelledError)]
)
def test_a_failure_ends_the_other_jobs_at_their_next_report(failure, seen):
    workers, began, endings = Workers(), threading.Event(), []

    def job(number):
        if number == 0:
            began.wait(60)
            raise failure
        began.set()
        try:
            for _ in range(6000):
                workers.report("waiting", 0, 1)
                threading.Event().wait(0.01)
        except Exception as error:
            endings.append(type(error))

    with pytest.raises(failure):
        list(workers.map(job, range(2)))
    assert endings == [seen]


def test_every_chunk_runs_under_the_callers_settings():
    def draws(chunk):
        def uniform(i):
            return jax.random.uniform(jax.random.fold_in(jax.random.key(0), i), (3,))

        return jlqgp.map_batch(jax.vmap(uniform), range(4), chunk=chunk).tolist()

    usual = draws(2)
    with jax.threefry_partitionable(False):
        assert draws(2) == draws(4) != usual
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        jlqgp.map_batch(jnp.log, -jnp.ones(4), chunk=2)


def test_every_job_sees_the_callers_settings():
    def seen(_):
        return jax.config.jax_default_matmul_precision, jax.config.jax_numpy_rank_promotion

    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("warn"):
        assert list(Workers().map(seen, range(3))) == [("highest", "warn")] * 3
