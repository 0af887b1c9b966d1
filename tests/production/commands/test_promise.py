import equinox as eqx
import jax.numpy as jnp
import pytest
from scipy import optimize, stats

from jlqgp import production
from tests.production.plants import plant_from, stage

ORDERS = '[{ name = "A", due = 20, quantity = 150 }, { name = "B", due = 40, quantity = 100 }]'


def line(workstation):
    return plant_from(f"horizon = 60\norder = {ORDERS}" + stage("S", workstation))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantity", "due"),
    [
        (50, 5),  # which leaves just enough for A
        (60, 21),  # A would be late, so it goes after A
        (150, 30),
        (160, 41),  # B would be late
        (350, 60),
    ],
)
def test_with_no_failures_it_is_arithmetic(quantity, due):
    found = production.promise(line("rate = 10, mtbf = inf"), quantity, paths=64)
    assert (found.due, found.chance.mean, found.most) == (due, 1, None)
    assert [late["after"].mean for late in found.orders.values()] == [0, 0]


@pytest.mark.slow
def test_too_many_get_the_most_that_can_be_promised():
    found = production.promise(line("rate = 10, mtbf = inf"), 1e9, paths=64)
    assert (found.due, found.chance, found.most.quantity, found.most.due) == (None, None, 350, 60)


@pytest.mark.slow
def test_with_failures_it_is_the_quantile_of_the_time_to_make_it():
    plant = line("rate = 10, mtbf = 12, mttr = 1")
    found = production.promise(plant, 200, service=0.9)

    def on_time(hours):
        """Repairs in the 44.9 hours of work for all three orders are a compound Poisson sum."""
        count = jnp.arange(1, 60)
        more = stats.poisson.pmf(count, 44.9 / 12) @ stats.gamma.cdf(hours - 44.9, count)
        return stats.poisson.pmf(0, 44.9 / 12) + more

    exact = optimize.brentq(lambda hours: on_time(hours) - 0.9, 45, 60)
    # Two standard errors of caution, four of chance, and a quarter of an hour of rounding.
    error = (0.09 / found.paths) ** 0.5 / (on_time(exact + 0.5) - on_time(exact - 0.5))
    assert exact - 2 * error <= found.due <= exact + 6 * error + 0.25
    assert on_time(found.due - 1) < 0.9
    assert found.chance.mean == pytest.approx(
        on_time(found.due), abs=4 * (0.09 / found.paths) ** 0.5
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"quantity": 0}, "above 0"),
        ({"quantity": float("nan")}, "above 0"),
        ({"quantity": "12"}, "above 0"),
        ({"quantity": 5, "service": 95}, "between 0 and 1"),
        ({"quantity": 5, "paths": 0}, "paths must be"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(production.InputError, match=message):
        production.promise(line("rate = 10, mtbf = inf"), **arguments)


@pytest.mark.slow
@pytest.mark.parametrize(("quantity", "due"), [(30, 43), (1, 40.25)])
def test_an_order_that_is_late_anyway_keeps_its_pieces(quantity, due):
    plant = line("rate = 10, mtbf = inf")
    # A lacks 100 pieces when it is due, and B none.
    plant = eqx.tree_at(lambda p: p.demand.quantity, plant, jnp.array([300.0, 100.0]))
    found = production.promise(plant, quantity, paths=64)
    assert found.due == due
    assert found.pieces_short["A"] == pytest.approx({"before": 100, "after": 100})
    assert found.ship_times["A"] == pytest.approx({"before": 30, "after": 30})
    assert (found.chance.mean, found.all_on_time.mean) == (1, 0)
