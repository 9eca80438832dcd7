"""Count how often the checks for slips speak up about sound tables and their held-out folds.

The checks only need the training data as a fit prepares them, so no model is fitted.
"""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from benchmarks import data
from benchmarks.common import header, options, row
from rieaa import RiemannianArchetypalAnalysis
from rieaa._inputs.data_warnings import warn_other_order, warn_similar_labels
from rieaa._inputs.far_samples import farthest_feature
from rieaa._inputs.row_numbers import find_row_numbers
from rieaa._inputs.training import TrainingSet

ARRAY_FOLDERS = ("classify", "wide", "branching", "mixtures", "tables")
PREPARATIONS = (FunctionTransformer(), StandardScaler())


def tables(folder):
    """Yield each table's name, its numeric columns as a frame, and its labels or None."""
    for subfolder in ARRAY_FOLDERS:
        for name in data.paths_in(folder / subfolder, "*.npz"):
            table = data.arrays(folder / subfolder, name)
            labels = table.get("y", table.get("labels"))
            yield name, pd.DataFrame(table.X), None if labels is None else pd.Series(labels)
    for name, path in data.paths_in(folder / "mixed", "*.csv.gz").items():
        frame = pd.read_csv(path)
        yield name, pd.get_dummies(frame.drop(columns="target")), frame.target
    for name, path in data.paths_in(folder / "tables", "*.csv").items():
        yield name, pd.get_dummies(pd.read_csv(path, index_col=0)), None


def warns(check, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check(*arguments)
    return len(caught) > 0


def alarms_about_labels(X, y):
    """Yield the name of each check with whether it speaks up, for one table."""
    yield "labels that differ in case or spaces", [warns(warn_similar_labels, np.unique(y))]
    yield "labels in another order", [warns(warn_other_order, X, y, "y")]


def alarms_about_fold(X_train, X_test):
    """Yield the same for one fold, with an entry for each held-out row where that is the unit."""
    params = RiemannianArchetypalAnalysis().get_params()
    names = list(range(X_train.shape[1]))
    training = TrainingSet.of(X_train, None, np.ones(len(X_train)), names, params)
    yield "row numbers", [len(find_row_numbers(training.table, training.summary)) > 0]

    outliers = training.outliers
    yield "a training row is left out", np.isin(np.arange(len(X_train)), outliers.left_out)
    yield "a fit finds a fill value", [len(outliers.with_fill_values) > 0]
    yield "a fit names a repeated far value", [len(outliers.repeated) > 0]
    yield "a fit names doubtful rows", [len(outliers.doubtful) > 0]

    codes = outliers.codes
    read = X_test if codes is None else codes.as_missing(X_test)
    yield "a held-out row loses a cell as a code", (np.isnan(read) > np.isnan(X_test)).any(axis=1)

    ranges = np.stack([training.summary.low, training.summary.high])
    yield "a held-out fold is far", [farthest_feature(read, ranges) is not None]
    are_far = [farthest_feature(sample[None], ranges) is not None for sample in read]
    yield "a held-out row is far, when passed alone", are_far


def alarms(X, y):
    if y is not None:
        yield from alarms_about_labels(X, y)
    X = X.to_numpy(float)
    for train, test in KFold(3, shuffle=True, random_state=0).split(X):
        for preparation in PREPARATIONS:
            X_train = preparation.fit_transform(X[train])
            yield from alarms_about_fold(X_train, preparation.transform(X[test]))


def main():
    args = options(__doc__).parse_args()
    n_tables = 0
    n_tried = Counter()
    alarms_by_check = {}
    for name, X, y in tables(args.data):
        n_tables += 1
        for check, outcomes in alarms(X, y):
            n_tried[check] += len(outcomes)
            alarms_by_check.setdefault(check, Counter())[name] += int(np.sum(outcomes))
    header(f"check, on {n_tables} tables", "alarms", "of", "where")
    for check, by_table in alarms_by_check.items():
        where = ", ".join(f"{name} {count}" for name, count in by_table.most_common() if count)
        row(check, by_table.total(), n_tried[check], where)


if __name__ == "__main__":
    main()
