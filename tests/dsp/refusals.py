import pytest

from dsp.errors import InputError


def refused(code, value=None):
    """Expect an InputError with this code, and with a text that holds this value."""
    return pytest.raises(InputError, match=value, check=lambda error: error.code == code)
