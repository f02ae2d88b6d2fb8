import logging

import pytest


@pytest.fixture(autouse=True)
def logging_restored():
    """A benchmark's run silences the log for its whole process."""
    yield
    logging.disable(logging.NOTSET)
