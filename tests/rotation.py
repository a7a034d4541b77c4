"""The share of the exhaustive tests that CI runs for one commit."""

import zlib

NUM_SHARES = 32


def is_due(test_id: str, commit: str) -> bool:
    """Return whether a test is in the share of a commit, which is given by its hexadecimal hash."""
    return zlib.crc32(test_id.encode()) % NUM_SHARES == int(commit, 16) % NUM_SHARES
