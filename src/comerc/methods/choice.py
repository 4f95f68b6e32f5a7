"""Hand a case to the method that its options name."""

from comerc.case.load import Case
from comerc.methods.outcome import Job


def prepare(case: Case) -> Job:
    """Make the method's own checks. A method is imported only when it is used."""
    from comerc.methods.sampled.job import prepare_sampled

    return prepare_sampled(case)
