"""Real FFTs whose plans and buffers are made once per thread, length and precision."""

import threading
from collections import OrderedDict

import numpy as np
import pyfftw
import scipy.fft
from numpy.typing import DTypeLike

_PLANS_PER_THREAD = 48
_local = threading.local()


def fast_length(minimum: int) -> int:
    """An even length that transforms quickly, from few enough choices that plans are reused."""
    step = 1 << max(1, int(minimum).bit_length() - 8)
    return step * scipy.fft.next_fast_len(-(-minimum // step), real=True)


def scratch(name: str, length: int, dtype: DTypeLike) -> np.ndarray:
    """A work array of this thread, valid until `name` is asked for again."""
    buffers = _local.__dict__.setdefault("buffers", {})
    n_bytes = length * np.dtype(dtype).itemsize
    if name not in buffers or buffers[name].size < n_bytes:
        if name.startswith("fft"):
            _local.plans = OrderedDict()  # They would keep the smaller buffer alive.
        buffers[name] = pyfftw.empty_aligned(n_bytes + n_bytes // 16, np.uint8, n=64)
    return buffers[name][:n_bytes].view(dtype)


class RealFFT:
    """`forward` turns `samples` into `modes`, `backward` the reverse. Neither normalizes."""

    def __init__(self, length: int, dtype: np.dtype, slot: int) -> None:
        self.samples = scratch(f"fft samples {slot}", length, dtype)
        self.modes = scratch(f"fft modes {slot}", length // 2 + 1, np.result_type(dtype, 1j))
        # Measured plans are 20% faster but take seconds, and their results vary between runs.
        flags = ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")
        self.forward = pyfftw.FFTW(self.samples, self.modes, flags=flags).execute
        self.backward = pyfftw.FFTW(
            self.modes, self.samples, direction="FFTW_BACKWARD", flags=flags
        ).execute


def plan(length: int, dtype: DTypeLike = np.float64, slot: int = 0) -> RealFFT:
    """This thread's transform. Transforms of one `slot` share their memory."""
    key = (length, np.dtype(dtype), slot)
    transform = _local.__dict__.setdefault("plans", OrderedDict()).get(key) or RealFFT(*key)
    plans = _local.plans
    plans[key] = transform
    plans.move_to_end(key)
    if len(plans) > _PLANS_PER_THREAD:
        plans.popitem(last=False)
    return transform
