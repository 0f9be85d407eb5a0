"""Skip a test whose real parts are missing, or fail it where all of them were promised."""

import os
import shutil

import pytest


def require(present: object, what: str) -> None:
    """Skip unless `present`; with PAROED_REQUIRE_ALL=1, fail instead."""
    if present:
        return
    if os.environ.get("PAROED_REQUIRE_ALL") == "1":
        pytest.fail(f"needs {what}, and PAROED_REQUIRE_ALL=1 forbids skipping", pytrace=False)
    pytest.skip(f"needs {what}")


def require_program(*names: str, package: str) -> str:
    """Return the path of the first of `names` on PATH or in /usr/sbin."""
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
    found = next(filter(None, (shutil.which(name, path=path) for name in names)), "")
    require(found, f"{names[0]} (apt-get install {package})")
    return found


def is_root() -> bool:
    return hasattr(os, "geteuid") and os.geteuid() == 0
