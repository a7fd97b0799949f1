"""A study from a flat table of keys."""

from typing import Any

import tfspde
from tfspde.pipeline.study.keys import KEYS

OBSERVABLE = "q"
DEFAULTS = {"alpha": 1, "final_time": 1, "lengths": [1], "hurst": 0.5, "mu": 0, "sigma": "1"}
DEFAULTS |= {"trajectories": 200}


def study_of(keys: dict[str, Any]) -> tfspde.Study:
    """The key `q` is the observable: an integrand, or else the place of a point value."""
    document: dict[str, Any] = {}
    for key, value in (DEFAULTS | keys).items():
        if key == OBSERVABLE:
            kind = "integral" if isinstance(value, str) else "point"
            document["observables"] = {OBSERVABLE: {kind: value}}
        elif key == "fields":
            document["fields"] = value
        else:
            document.setdefault(KEYS[key].section, {})[key] = value
    return tfspde.load_study(document)
