"""Make numba compile the solvers that most fits and predictions use."""

from tests.helpers import blobs, quick

if __name__ == "__main__":
    X, y = blobs()
    quick().fit(X, y).predict(X)
    quick(hull="star").fit(X).transform(X)
    quick(hull="arms").fit(X).transform(X)
