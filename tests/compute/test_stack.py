"""Scratch on the stack starts with zeros where they were asked for, in every call."""

import numba

from streamecg.compute.stack import stack_floats


def test_each_call_gets_separate_zeros():
    small = stack_floats(100, [range(100)])
    large = stack_floats(30_000, [range(10), range(20_000, 30_000)])

    @numba.njit
    def dirty():
        first, second = small(), large()
        first[:] = 1
        total = second[:10].sum() + second[20_000:].sum()
        second[:] = 2
        return total, first.sum(), second.sum()

    assert dirty() == dirty() == (0, 100, 60_000)
