import os

from hypothesis import settings

from support import ROOT

pytest_plugins = ["shared_fixtures"]

# Property tests are seeded, quick and never timed.
settings.register_profile("comerc", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("comerc")

# Set for the tree under test, it must not reach the copies that the tests spoil.
os.environ.pop("COMERC_UNCHECKED", None)
# Processes that the tests start import this tree, and leave no bytecode in it.
os.environ["PYTHONPATH"] = os.pathsep.join(str(ROOT / name) for name in ("src", "source_frozen"))
if "PYTHONPYCACHEPREFIX" not in os.environ:
    os.environ["PYTHONDONTWRITEBYTECODE"] = "1"
