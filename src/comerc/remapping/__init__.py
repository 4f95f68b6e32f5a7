"""A user's own case, through the frozen estimator and controller. Its steps follow in order.

options      what the user asked for, as one picklable value
inputs       read it, and refuse what does not belong together
case         density, motion and target, checked and frozen into a ``Problem``
run          the controller, and the reference if a check was asked for
certificate  what was done and decided, as a document
report       the same for a reader, with figures
outputs      the files, written whole or not at all
"""
