"""Hand a case to the method that its options name. A method is imported only when it is used."""

from comerc.case.load import Case
from comerc.methods.outcome import Job, Outcome, Running


def prepare(case: Case, how: Running = Running(threads=1)) -> Job:  # noqa: B008 - it is immutable
    """Make the method's own checks."""
    if case.options.method == "geometric":
        from comerc.methods.geometric.job import prepare_geometric

        return prepare_geometric(case, how)
    from comerc.methods.sampled.job import prepare_sampled

    return prepare_sampled(case, how)


def run_and_check(job: Job, how: Running) -> Outcome:
    """Run the job, and measure its errors if that is asked for."""
    if not how.check:
        return job.run(how)
    from comerc.methods.truth import checked

    return checked(job.run(how), how)
