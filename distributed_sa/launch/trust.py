"""The addresses that this user has given. A run folder may be anyone's, so its word alone sends no token."""

import logging
import os
from contextlib import suppress
from pathlib import Path

from ..errors import InputError

logger = logging.getLogger("distributed_sa")

_given: set[str] = set()


def _ledger() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(state, "distributed-sa", "addresses")


def _remembered() -> list[str]:
    with suppress(OSError, RuntimeError):
        return _ledger().read_text("utf-8", "replace").splitlines()
    return []


def trust(address: str) -> None:
    """Note an address that the user has typed, for this command and later ones."""
    _given.add(address := address.rstrip("/"))
    if address in _remembered() or not address.isprintable():
        return
    try:
        _ledger().parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with _ledger().open("a", encoding="utf-8") as file:
            file.write(f"{address}\n")
    except (OSError, RuntimeError) as error:
        logger.warning("Later commands will need --address again, since it can't be noted: %s", error)


def require_trust(address: str) -> None:
    """Refuse an address that only a run folder names."""
    said = [os.environ.get(name, "").rstrip("/") for name in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS")]
    if address.rstrip("/") not in {*_given, *_remembered(), *said}:
        raise InputError(
            f"The run folder names the cluster {address!r}, which you have not used from this account. It "
            "was not contacted, since it would get your Ray token. If you trust it, add "
            "--address with that address."
        )
