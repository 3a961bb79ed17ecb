"""What the cross-validated estimators share: their folds, and the routing of metadata to them."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np
import sklearn
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils import metadata_routing
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from jaxcomp.core import inputs
from jaxcomp.sklearn import base


class Folds(NamedTuple):
    """Held-out rows stay in with weight zero, so that every fold has the same shape.

    Attributes:
        weights: those to train with: first for the fit to all rows, and then for each fold.
        tests: the indices of each fold's held-out rows.
    """

    weights: np.ndarray
    tests: list[np.ndarray]


@dataclasses.dataclass(repr=False, eq=False, kw_only=True)
class CrossValidated(base.LinearModel):
    """An estimator that chooses its penalty on held-out rows."""

    cv: Any = None
    __metadata_request__fit: ClassVar = {"groups": metadata_routing.UNUSED}

    def get_metadata_routing(self) -> MetadataRouter:
        """`fit` passes metadata on to the splitter."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        # Calling `check_cv` here would use up a generator of folds.
        splitter = self.cv if hasattr(self.cv, "split") else check_cv()
        return router.add(splitter=splitter, method_mapping=mapping)

    def _route(self, method: str, **metadata: Any) -> dict[str, Any]:
        """What the splitter and the scorer get. Without routing, `groups` and the weights."""
        metadata = {name: value for name, value in metadata.items() if value is not None}
        if sklearn.get_config()["enable_metadata_routing"]:
            return process_routing(self, method, **metadata)
        if others := set(metadata) - {"groups", "sample_weight"}:
            raise ValueError(
                f"Passing {sorted(others)} to {type(self).__name__}.{method} is only supported if "
                "enable_metadata_routing=True, which sklearn.set_config sets"
            )
        split = {"groups": metadata.pop("groups", None)}
        return {"splitter": {"split": split}, "scorer": {"score": metadata}}

    def _folds(self, X: Any, y: np.ndarray, weights: np.ndarray, routed: Any) -> Folds:
        splitter, rows = check_cv(self.cv, y, classifier=is_classifier(self)), np.arange(len(y))
        pairs = list(splitter.split(X, y, **routed["splitter"]["split"]))
        if not pairs:
            raise ValueError("cv gave no folds; a generator of them can be used only once")
        counts = [np.bincount(rows[train], minlength=len(y)) for train, _ in pairs]
        folds = Folds(np.r_[[weights], weights * counts], [rows[test] for _, test in pairs])
        if not (folds.weights.any(axis=1).all() and all(weights[t].any() for t in folds.tests)):
            raise ValueError("cv has a fold whose training or test rows have no sample_weight")
        return folds


def as_ratios(name: str, value: Any) -> np.ndarray:
    """One share of the L1 term or several, as a vector."""
    ratios = base.as_vector(name, np.atleast_1d(value))
    inputs.enforce(base.fraction(name, ratios))
    return ratios
