"""Made recordings that several test files search for frames."""

from tests.hrp.air import RATE, noise, on_air

SHORT = {"sync_symbols": 16}


def alone(frame, noise_db=-10, start=3000.4, rate=RATE, **settings):
    length = int((2 * len(frame.chips()) + 6000) * rate / RATE)
    return on_air(frame, length, start, rate=rate, **settings) + noise(length, noise_db)
