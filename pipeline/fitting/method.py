"""The choice between the exact likelihood and Whittle's, and the fit itself."""

import functools
from collections.abc import Sequence

from tfspde.pipeline.errors import InputError
from tfspde.spde.fitting.exact import Exact, exact_seconds
from tfspde.spde.fitting.inference import Inference, estimate
from tfspde.spde.fitting.model import Model, UndefinedError
from tfspde.spde.fitting.parameters import Parameter
from tfspde.spde.fitting.whittle import Whittle

METHODS = ("auto", "exact", "whittle")
# Seconds of one evaluation of the exact likelihood, of which a fit takes about 50: when it is
# cheap, when Whittle's would be poor, and when there is no other or it is asked for.
_CHEAP = 0.06
_BEARABLE = 1.0
_LONGEST = 10.0
# Whittle's is poor with fewer times or a smaller share of values than the first, and of no use
# below the second.
_FEW_TIMES = (100, 12)
_SMALL_SHARES = (0.4, 0.1)


def choice(name: str, value: object, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} = {value!r} must be one of {', '.join(map(repr, options))}")
    return value


def takes_exact(models: Sequence[Model], method: str) -> bool:
    channels = models[0].channels
    if method == "whittle" or (channels.matrices and channels.record.has_partial_gaps):
        return False
    count = channels.record.times.count
    share = channels.record.observed.mean()
    budget = _CHEAP
    if models[0].rings or count < _FEW_TIMES[0] or share < _SMALL_SHARES[0]:
        budget = _BEARABLE
    if method == "exact" or count < _FEW_TIMES[1] or share < _SMALL_SHARES[1]:
        budget = _LONGEST
    return max(map(exact_seconds, models)) <= budget


def fitted(
    models: Sequence[Model],
    parameters: Sequence[Parameter],
    method: str,
    *,
    exact: bool,
    swings: bool = False,
) -> Inference:
    record = models[0].channels.record
    share = record.observed.mean()
    values = int(record.observed.sum())
    if not exact and method == "exact":
        raise InputError(
            f'method = "exact" would take too long for these {values} values; take "auto"'
        )
    if not exact and (record.times.count < _FEW_TIMES[1] or share < _SMALL_SHARES[1]):
        raise InputError(
            f"Whittle's likelihood needs {_FEW_TIMES[1]} even times, with values at "
            f"{_SMALL_SHARES[1]:.0%} of them, and the data have {record.times.count} and "
            f"{share:.1%}. The exact one takes a few thousand values, and they have {values}; fit "
            "a part of them, or put them on an even lattice of times"
        )
    likelihood = Exact if exact else functools.partial(Whittle, narrow=swings)
    try:
        return estimate(models, parameters, likelihood)
    except UndefinedError as error:
        raise InputError(
            f"the model has no likelihood at its start: {error}. Start from other values, or free "
            "measurement_noise"
        ) from None
