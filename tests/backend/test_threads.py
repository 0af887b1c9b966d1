import threading
from concurrent.futures import CancelledError

import jax
import jax.numpy as jnp
import pytest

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
