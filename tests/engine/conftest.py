import pytest


@pytest.fixture
def undecided(monkeypatch):
    """The sizes of the batches of points that the engine leaves to the plain code."""
    from comerc.engine import blocks

    sizes, settle, plain = [], blocks.settle, blocks.count_production

    def watched_settle(sampling, doubts):
        sizes.append(doubts.shape[1])
        return settle(sampling, doubts)

    def watched_plain(sampling):
        sizes.append(sampling.cells.size * sampling.points.shape[1])
        return plain(sampling)

    monkeypatch.setattr(blocks, "settle", watched_settle)
    monkeypatch.setattr(blocks, "count_production", watched_plain)
    return sizes
