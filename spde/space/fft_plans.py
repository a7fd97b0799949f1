"""The quickest passes for an FFT of some length, and the lengths that are worth trying.

Costs are those of a row, in the multiply-adds of a matrix. They are fixed numbers, so that every
processor takes the same passes. They decide nothing but speed and rounding.
"""

import functools
import itertools
import math
from typing import NamedTuple

Groups = tuple[tuple[int, ...], ...]
"""The radices of the passes, in groups. Only the last pass of a group has no twiddle factors."""

_PRIMES = (2, 3, 5, 7)
# For each radix: a pass without twiddle factors, and one with them.
_PASS_COSTS = {
    2: (1.65, 1.8),
    3: (1.9, 2.35),
    4: (1.8, 2.4),
    5: (2.6, 3.6),
    6: (2.5, 3.4),
    7: (4.0, 5.0),
    8: (2.75, 3.95),
}
# The matrix that prepares an FFT.
_PREPARING_COST = 3.0
# Starting the passes, for all rows together. With few points, it makes a matrix the quicker way.
_STARTING_COST = 60.0


class Plan(NamedTuple):
    cost: float
    groups: Groups


@functools.cache
def quickest_plan(entries: int) -> Plan:
    """For so many complex entries. Raises ValueError if that has a prime factor above 7."""
    if entries == 1:
        return Plan(0.0, ())
    powers = [math.gcd(entries, prime ** entries.bit_length()) for prime in _PRIMES]
    if math.prod(powers) != entries:
        raise ValueError(f"an FFT of {entries} entries needs a prime factor beyond {_PRIMES}")

    # The first group takes all of the least prime, and all or nothing of each other one.
    first, *others = [power for power in powers if power > 1]
    plans = []
    for count in range(len(others) + 1):
        for joined in itertools.combinations(others, count):
            length = first * math.prod(joined)
            group = _quickest_group(length)
            rest = quickest_plan(entries // length)
            plans.append(Plan(group.cost + rest.cost, rest.groups + group.groups))
    return min(plans)


@functools.cache
def _quickest_group(length: int) -> Plan:
    """The plan of a single group."""
    plans = []
    for radix, (plain_cost, twiddled_cost) in _PASS_COSTS.items():
        if radix == length:
            plans.append(Plan(plain_cost, ((radix,),)))
        elif length % radix == 0:
            rest = _quickest_group(length // radix)
            plans.append(Plan(twiddled_cost + rest.cost, ((radix, *rest.groups[0]),)))
    return min(plans)


def transform_cost(size: int) -> float:
    """Of all the rows of a transform to so many real points."""
    plan = quickest_plan(size // 2)
    starting_cost = _STARTING_COST if plan.groups else 0.0
    return starting_cost + size * (_PREPARING_COST + plan.cost)


@functools.lru_cache(maxsize=256)
def sizes_from(least: int) -> tuple[int, ...]:
    """The numbers of real points, from `least` on, among which the quickest is."""
    odd_parts = [1]
    for prime in _PRIMES[1:]:
        powers = [prime**exponent for exponent in range(least.bit_length())]
        odd_parts = [odd * power for odd in odd_parts for power in powers if odd * power <= least]
    sizes = sorted(odd * 2 ** max(1, math.ceil(math.log2(least / odd))) for odd in odd_parts)
    # No passes are so much quicker than others as to repay a quarter more points.
    return tuple(size for size in sizes if 4 * size <= 5 * sizes[0])
