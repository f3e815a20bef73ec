"""A key and certificate for one job. Batch scripts run this module with the file to write."""

import os
import sys
from pathlib import Path


def write_keys(path: Path) -> None:
    """Write a new self-signed pair as one PEM file that only its owner can read."""
    from distributed import Security

    security = Security.temporary()
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(security.tls_scheduler_key + security.tls_scheduler_cert)


if __name__ == "__main__":
    write_keys(Path(sys.argv[1]))
