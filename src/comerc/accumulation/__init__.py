"""A course: each part remapped to one target, and the doses added there.

parts        check that they belong together, and remap each
total        their weighted sum, one part in memory at a time
certificate  the bound and the probability that follow from the parts'
report       the same for a reader, with figures
result       what ``comerc.accumulate`` returns, and its files
api          ``comerc.accumulate``
"""
