import numpy as np

from loopwright import blocks as b


def test_a_wide_signal_of_a_python_block_is_held_between_its_ticks(wired):
    wide = b.Function(lambda t: t * np.arange(100.0), compile=False, sample_time=1)
    result = wired({"wide": wide, "other": b.Clock(sample_time=0.25)}).simulate(2)
    np.testing.assert_array_equal(result["wide"], np.outer(np.floor(result.t), np.arange(100.0)))
