"""Which changes to what a function reaches have it traced again."""

import dataclasses
import functools
import types

import numpy as np
import pytest
import scipy.sparse

from jaxcomp.core import staging

settings = types.ModuleType("settings")


class Model:
    power = 2

    def __init__(self):
        self.data, self.losses, self.epoch = np.ones(3), [], 0

    @property
    def scaled(self):
        return self.data**self.power

    def loss(self):
        return self.scaled


@dataclasses.dataclass
class Fields:
    rate: float = 1.0


def traces(function, change):
    """How often `function` runs over two solves with `change` between them."""
    count = []
    for _ in range(2):
        staging.program(lambda: count.append(function()), [staging.Parts(function)], None)
        change()
    return len(count)


@pytest.mark.parametrize("new", [np.zeros(2), 2, 2.5, "mean", None, scipy.sparse.eye(2)], ids=str)
def test_a_rebound_value_is_seen(new, monkeypatch):
    monkeypatch.setattr(settings, "rate", 1.0, raising=False)
    space, fields, table = types.SimpleNamespace(rate=1.0), Fields(), {"rate": 1.0}
    assert traces(lambda: space.rate, lambda: setattr(space, "rate", new)) == 2
    assert traces(lambda: fields.rate, lambda: setattr(fields, "rate", new)) == 2
    assert traces(lambda: settings.rate, lambda: setattr(settings, "rate", new)) == 2
    assert (
        traces(functools.partial(lambda t: t["rate"], table), lambda: table.update(rate=new)) == 2
    )


@pytest.mark.parametrize("size", [4, 3_000_000])
def test_a_numpy_array_refilled_in_place_is_seen(size):
    data = np.ones(size, np.float32)[::2]
    assert traces(lambda: data[0], lambda: None) == 1
    assert traces(lambda: data[0], lambda: data.fill(4)) == 2


def test_only_the_attributes_that_a_method_names_are_watched(monkeypatch):
    def after(change):
        model = Model()
        return traces(model.loss, lambda: change(model))

    assert after(lambda model: setattr(model, "data", np.zeros(3))) == 2
    assert after(lambda model: monkeypatch.setattr(Model, "power", 3)) == 2
    assert after(lambda model: setattr(model, "epoch", 1)) == 1
    assert after(lambda model: model.losses.append(0.5)) == 1


def test_a_helper_defined_again_is_seen():
    helpers = [lambda: 1]
    assert traces(lambda: helpers[0](), lambda: helpers.__setitem__(0, lambda: 2)) == 2


def test_a_count_of_calls_is_not_data():
    calls = [0]

    def counted():
        calls[0] += 1

    assert traces(counted, lambda: calls.__setitem__(0, 0)) == 1
