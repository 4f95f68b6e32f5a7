"""The tuned counter. It returns the frozen counters' counts; docs/engine.md says why.

To follow the argument in full, read ``workspace`` for its terms, then ``binning``, ``chains``,
``fields`` and ``groups``, which each derive their own errors. ``kernels`` is the loop over cells.
"""

from functools import partial

from comerc_frozen.counting import Counter


def fast_counter(*, threads: int = 1) -> Counter:
    """A counter that stands in for either frozen one, and gives exactly the same counts.

    Chains, bare stages and push fields run in compiled kernels; any other deformation is counted
    by the plain counter. With several threads, blocks are counted ahead while the caller works,
    and still arrive in order. The counter can be pickled, and shared between threads.
    """
    if threads < 1:
        raise ValueError(f"a counter needs at least one thread, not {threads}")
    from comerc.engine.blocks import count_blocks  # imports Numba

    return partial(count_blocks, threads=threads)
