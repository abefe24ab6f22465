import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

from kmlsh.estimators import (
    DBSCAN,
    KNeighborsTransformer,
    LocalOutlierFactor,
    RadiusNeighborsTransformer,
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [
        DBSCAN(),
        LocalOutlierFactor(),
        LocalOutlierFactor(novelty=True),
        KNeighborsTransformer(),
        RadiusNeighborsTransformer(),
    ]
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)
