import dataclasses

from jlqgp import production
from tests.production.plants import example
from tests.support import aligned


def test_arrays_are_copied_on_the_way_in():
    plant, stock = example("tandem"), aligned([3, 4])
    held = (
        production.HedgingPolicy(stock),
        dataclasses.replace(production.LineState.initial(plant), stock=stock),
        dataclasses.replace(plant.stages, stock=stock),
    )
    stock[:] = 0
    assert [x.stock.tolist() for x in held] == [[3, 4]] * 3
