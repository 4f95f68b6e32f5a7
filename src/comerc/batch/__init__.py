"""What ``calibrate`` and ``accumulate`` share: a table of cases, workers and checkpoints.

columns         what each heading and cell means
recovery        the cells of the column of that name
sheet           a CSV file as rows of values
entries         those rows, or Python's dictionaries, as checked options
common_target   the one target of all rows, if it must be found in an export
structure_sets  which of several RT Structure Sets lies on which anatomy
preflight       the reading and checking of each row's files
consistency     the checks of the rows against each other
workers         the processes that do the work
array_files     NumPy archives whose arrays are used in place
checkpoints     finished rows on disk
stored_values   our value types as JSON for a checkpoint
stamps          whether a file has changed, without opening it
known_rows      the preflights of rows whose files have not
"""
