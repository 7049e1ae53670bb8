import threading

from gradmatch.core import threads
from gradmatch.core.parallel import in_threads


class Accelerate(threading.local):
    """Apple's switch, which each thread has for itself: 0 lets the library choose, and 1 is a single thread."""

    model = 0

    def BLASGetThreading(self):
        return self.model

    def BLASSetThreading(self, model):
        self.model = model


def test_apples_blas_is_limited_in_every_worker_and_then_restored(monkeypatch):
    library = Accelerate()
    monkeypatch.setattr(threads, "_accelerate", lambda: library)

    @threads.single_threaded
    def work():
        return [library.model, *in_threads(lambda _: library.model, range(3), 2)]

    assert (work(), library.model) == ([1, 1, 1, 1], 0)
