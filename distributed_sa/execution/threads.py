"""One thread for linear algebra, however the solves of a process overlap."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import LibController, ThreadpoolController


class _Blas:
    """BLAS has one setting for the whole process, so only the last user may put it back."""

    lock = threading.Lock()
    users = 0
    before: dict[str, tuple[LibController, int]] = {}  # noqa: RUF012


def _set_threads(library: LibController, count: int) -> None:
    """From version 3.8, threadpoolctl ignores every thread but the first that set OpenBLAS's limit."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit the libraries that are loaded by now."""
    pools = ThreadpoolController()
    try:
        with _Blas.lock:
            _Blas.users += 1
            for library in pools.select(user_api="blas").lib_controllers:
                _Blas.before.setdefault(library.filepath, (library, library.num_threads))
                _set_threads(library, 1)
        with pools.select(user_api="openmp").limit(limits=1):
            yield
    finally:
        with _Blas.lock:
            _Blas.users -= 1
            while _Blas.before and not _Blas.users:
                _set_threads(*_Blas.before.popitem()[1])
