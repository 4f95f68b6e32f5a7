"""A course: each part remapped to one target, and the doses added there.

parts        check that they belong together, and remap each
courses      which parts make up the same fractions
total        their weighted sum and its bound, one part in memory at a time
reading      the sum as a physicist reads it: structures, EQD2, and the registration's share
certificate  what may be claimed for all of that
result       what ``comerc.accumulate`` returns, and its files
api          ``comerc.accumulate``
"""
