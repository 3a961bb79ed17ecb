"""Run scikit-learn's own coordinate-descent tests, from its installation, on our estimators.

`python -m benchmarks.compatibility` fails if a test does for a reason that docs/sklearn.md lacks.
"""

import collections
import inspect
import re
import sys
from typing import Any

import pytest
from sklearn import linear_model

import jaxcomp.sklearn

MODULES = [f"sklearn.linear_model.tests.test_{kind}coordinate_descent" for kind in ("", "sparse_")]
REPLACED = ("Lasso", "ElasticNet", "LassoCV", "ElasticNetCV", "MultiTaskLasso")
# Each documented difference, and the tests that it fails.
EXPLAINED = {
    "messages have other words": (
        "test_enet_nonfinite_params",
        "test_lassocv_alphas_validation",
        "test_enet_l1_ratio",
        "test_enet_coordinate_descent_raises_convergence",
        "test_sparse_enet_coordinate_descent",
    ),
    "options have no effect": (
        "test_elasticnet_precompute_incorrect_gram",
        "test_check_input_false",
        "test_enet_copy_X_False_check_input_False",
        "test_overridden_gram_matrix",
        "test_lassoCV_does_not_set_precompute",
    ),
    "another solver stops at other digits": (
        "test_lasso_dual_gap",
        "test_1d_multioutput_enet_and_multitask_enet_cv",
        "test_1d_multioutput_lasso_and_multitask_lasso_cv",
        "test_warm_start_multitask_lasso",
        "test_enet_ridge_consistency",
        "test_same_output_sparse_dense_lasso_and_enet_cv",
    ),
    "alpha=0 gives no warning": ("test_lasso_alpha_warning",),
    "groups need no routing": ("test_cv_estimators_reject_params_with_no_routing_enabled",),
}


class Plugin:
    """Keeps the tests that use a replaced class, and notes how each ends."""

    def __init__(self) -> None:
        self.total = 0
        self.failed: collections.Counter[str] = collections.Counter()

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        uses = re.compile(rf"\b({'|'.join(REPLACED)})\b")
        items[:] = [item for item in items if uses.search(inspect.getsource(item.function))]
        self.total = len(items)

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.failed:
            self.failed[report.head_line.partition("[")[0]] += 1


def main() -> int:
    for name in REPLACED:
        setattr(linear_model, name, getattr(jaxcomp.sklearn, name))
    plugin = Plugin()
    pytest.main(
        ["-q", "--tb=line", "-o", "addopts=", "--pyargs", *MODULES, *sys.argv[1:]], [plugin]
    )
    print(f"\n{plugin.failed.total()} of {plugin.total} failed")
    for reason, names in EXPLAINED.items():
        print(f"{sum(plugin.failed.pop(name, 0) for name in names):4} {reason}")
    for name, count in plugin.failed.items():
        print(f"{count:4} unexplained: {name}")
    return int(bool(plugin.failed) or not plugin.total)


if __name__ == "__main__":
    sys.exit(main())
