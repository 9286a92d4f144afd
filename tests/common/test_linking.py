"""Kernels that are compiled as fragments of their callers."""

import numpy as np
import pytest

from trawlkit.common import linking
from trawlkit.common.compiled import allocating_kernel, filter_kernel, private_kernel, small_kernel


@pytest.mark.parametrize("is_tried", sorted({False, linking.IS_TRIED}))
def test_a_tree_of_kernels_gives_the_same_under_either_compiler(is_tried, monkeypatch):
    monkeypatch.setattr(linking, "IS_TRIED", is_tried)

    @private_kernel
    def square(number):
        return number * number

    @allocating_kernel
    def sum_of_squares(numbers):
        squares = np.empty(len(numbers))
        for place in range(len(numbers)):
            squares[place] = square(numbers[place])
        return squares.sum()

    @small_kernel
    def difference(numbers):
        return sum_of_squares(numbers) - square(numbers[0])

    def root(numbers):
        return difference(numbers)

    monkeypatch.setattr("trawlkit.common.compiled.KernelCache", lambda _: square._cache)  # which keeps nothing
    assert filter_kernel(root)(np.arange(1.0, 5.0)) == 29
    (fragment,) = square.overloads.values()
    assert bool(fragment.library.get_pointer_to_function(fragment.fndesc.llvm_func_name)) != is_tried
