"""What every layer uses, and which knows nothing of models."""

from contextlib import suppress

from bayespatial.base.caches import replace_unwritable_caches

with suppress(OSError):  # with no temporary folder either, the reference estimators still run
    replace_unwritable_caches()
