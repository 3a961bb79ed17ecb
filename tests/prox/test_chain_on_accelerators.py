"""The parallel form of the chain penalties, through the tests of the sequential one."""

import inspect

import pytest

from tests.common import on_platforms
from tests.prox import test_catalogue, test_hard_penalties
from tests.prox.catalogue import CASES

pytestmark = on_platforms("accelerator")

CHAINS = ("total_variation", "fused_lasso", "monotone", "sorted_l1")


@pytest.fixture(params=[c for c in CASES if c.name.startswith(CHAINS)], ids=lambda case: case.name)
def case(request):
    return request.param


_OF_CHAINS = ("chains", "sorted_l1", "badly_scaled_metric", "long_signals", "linearised_prox")
for name, test in (vars(test_catalogue) | vars(test_hard_penalties)).items():
    if name.startswith("test_") and (
        "case" in inspect.signature(test).parameters or any(word in name for word in _OF_CHAINS)
    ):
        globals()[name] = test
