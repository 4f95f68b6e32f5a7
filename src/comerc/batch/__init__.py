"""What ``calibrate`` and ``accumulate`` share: many cases, each handled as ``remap`` would.

table    CASES.csv, or a list of dictionaries, as one ``Entry`` a case
crew     the processes or threads that do the work
preview  read and check every case before the long part starts
kept     finished work on disk, under a key that covers all that it depends on
"""
