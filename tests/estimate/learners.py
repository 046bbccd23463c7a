"""Learners that misbehave on cue, in a module that workers can import."""

import os
import signal
from pathlib import Path

from sklearn.linear_model import LinearRegression


class Interrupted(LinearRegression):
    def fit(self, X, y, sample_weight=None):
        raise KeyboardInterrupt


class Broken(LinearRegression):
    def predict(self, X):
        return super().predict(X) * float("nan")


class Fatal(LinearRegression):
    """Kills the first worker that fits it, and leaves the file `marker` to say so."""

    def __init__(self, marker=None, spare=None):
        super().__init__()
        self.marker, self.spare = marker, spare

    def fit(self, X, y, sample_weight=None):
        if os.getpid() != self.spare:
            try:
                Path(self.marker).touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), signal.SIGKILL)
        return super().fit(X, y, sample_weight)
