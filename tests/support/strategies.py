"""Strategies that draw the same examples whichever tests run.

Hypothesis mixes the floats and large integers of all imported modules into its draws, so with
`st.floats` or a wide `st.integers` a failure of the suite may not recur in one file.
"""

from hypothesis import strategies as st

_digits = st.integers(0, 99)
seeds = st.builds(lambda a, b, c: 10_000 * a + 100 * b + c, _digits, _digits, _digits)


def between(low, high):
    return seeds.map(lambda seed: low + (high - low) * seed / 999_999)
