"""The checker that enforces the package's annotations and shapes during the tests."""

from beartype import BeartypeConf, beartype

checked = beartype(conf=BeartypeConf(is_pep484_tower=True))  # An int is a fine float.
